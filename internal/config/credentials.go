package config

import (
	"encoding/pem"
	"regexp"
	"strings"
)

// ParseToken checks a bearer token, which may be quoted or start with "Bearer ".
// Its errors never repeat the token.
func ParseToken(text string) (string, error) {
	words := strings.Fields(Unquote(WithoutComments(text)))
	if len(words) == 2 && strings.EqualFold(words[0], "bearer") {
		words = words[1:]
	}
	switch {
	case len(words) == 0:
		return "", Errorf("the token is empty")
	case len(words) > 1:
		return "", Errorf("found %d words where one token should be; keep only the token, on one line", len(words))
	case strings.ContainsFunc(words[0], func(r rune) bool { return r < '!' || r > '~' || r == '"' }):
		return "", Errorf("the token has a stray quote or a character outside ASCII; copy it again")
	}
	return words[0], nil
}

// ReadToken reads a file that holds one bearer token.
func ReadToken(path string) (string, error) {
	text, err := ReadText(path)
	if err != nil {
		return "", err
	}
	token, err := ParseToken(text)
	if err != nil {
		return "", Errorf("%s: %w", path, err)
	}
	return token, nil
}

var pemBoundary = regexp.MustCompile(`(?i)-----\s*(BEGIN|END) [A-Z0-9 ]+-----`)

// ReadPEM reads certificates or a key, and returns them as canonical PEM.
func ReadPEM(path string) ([]byte, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	clean, err := CleanPEM(text)
	if err != nil {
		return nil, Errorf("%s: %w", path, err)
	}
	return clean, nil
}

// CleanPEM re-encodes PEM blocks that were indented, quoted or joined into one
// line. Unlike pem.Decode, it does not skip a damaged block.
func CleanPEM(text string) ([]byte, error) {
	if strings.Contains(text, "ENCRYPTED") {
		return nil, Errorf("the key is encrypted; decrypt it with `openssl pkey -in FILE -out PLAIN`")
	}
	marks := pemBoundary.FindAllStringIndex(text, -1)
	if len(marks) == 0 {
		return nil, Errorf("found no -----BEGIN line; convert the file to PEM")
	}
	var clean []byte
	for i := 0; i < len(marks); i += 2 {
		var block *pem.Block
		if i+1 < len(marks) {
			begin, end := marks[i], marks[i+1]
			body := strings.Join(strings.Fields(text[begin[1]:end[0]]), "")
			block, _ = pem.Decode([]byte(strings.ToUpper(text[begin[0]:begin[1]]) + "\n" + body + "\n" + strings.ToUpper(text[end[0]:end[1]])))
		}
		if block == nil {
			line := 1 + strings.Count(text[:marks[i][0]], "\n")
			return nil, Errorf("the PEM block at line %d is damaged or cut short; copy it again", line)
		}
		clean = append(clean, pem.EncodeToMemory(block)...)
	}
	return clean, nil
}
