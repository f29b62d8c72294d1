package config

import (
	"bytes"
	"encoding/pem"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestDecodeReadsEveryUnicodeForm(t *testing.T) {
	const want = "name = café\nmtu = 1400\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			data, _ := e.NewEncoder().String(strings.ReplaceAll(want, "\n", lineEnd))
			if got, err := decode([]byte(data)); got != want {
				t.Errorf("%v with %q gave %q, %v", e, lineEnd, got, err)
			}
		}
	}
}

func TestReadFromRefusesWhatItWouldHaveToGuess(t *testing.T) {
	for data, want := range map[string]string{
		"# caf\xe9\nname = caf\xe9":        "line 2 is neither",
		"PK\x03\x04\x00\x00":               "not a text file",
		strings.Repeat("x", maxFileSize+1): "larger than",
	} {
		if _, err := ReadFrom(strings.NewReader(data), "f"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q gave %v, want %q", data, err, want)
		}
	}
}

func TestParseToken(t *testing.T) {
	for _, text := range []string{"s3cret", " s3cret \n\n", `"s3cret"`, "BEARER s3cret", "# note\ns3cret\n"} {
		if got, err := ParseToken(text); got != "s3cret" {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"\n", "s3cret\ns3cret", `"s3cret`, "s3creté"} {
		if _, err := ParseToken(text); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q gave %v, want an error without the token", text, err)
		}
	}
}

func TestCleanPEM(t *testing.T) {
	block := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: bytes.Repeat([]byte("abc"), 40)})
	good := string(block)
	for _, text := range []string{
		good, `"` + good + `"`, "subject=x\n" + good,
		strings.ReplaceAll(good, "\n", " "), strings.ReplaceAll(good, "\n", " \n\n    "),
		strings.ReplaceAll(good, "CERTIFICATE", "Certificate"),
	} {
		if got, err := CleanPEM(text); !bytes.Equal(got, block) {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"YWJj":            "no -----BEGIN",
		good + good[:100]: "line 6 is damaged",
		good[:100] + good: "line 1 is damaged",
		strings.ReplaceAll(good, "CERTIFICATE", "ENCRYPTED PRIVATE KEY"): "decrypt it",
	} {
		if _, err := CleanPEM(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestPrintableDisarmsTerminalControls(t *testing.T) {
	if got, want := Printable("é\x1b[2J\nb\u202e\u009b"), "é?[2J b??"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
