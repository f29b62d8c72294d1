package invite

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"reflect"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

var sample = Invite{
	Name:      "laptop",
	Endpoints: []string{"vpn.example.net:443", "[2001:db8::1]:8443"},
	Token:     "Sample-Token_0123456789",
	Pin:       Pin{0xff, 0xfe, 3, 31: 32},
}

// storedLine is an invite in format 1, which every later version must read.
func storedLine(t testing.TB) string {
	t.Helper()
	text, err := config.ReadText("testdata/v1.invite")
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(text)
}

func seal(fields []byte) string {
	return "tunnelctl1-" + encoding.EncodeToString(binary.BigEndian.AppendUint32(fields, crc32.ChecksumIEEE(fields)))
}

func TestEncodeMatchesTheStoredSample(t *testing.T) {
	if line, err := sample.Encode(); err != nil || line != storedLine(t) {
		t.Errorf("got %q, %v", line, err)
	}
}

func TestParseForgivesHowItWasCopied(t *testing.T) {
	line := storedLine(t)
	for name, text := range map[string]string{
		"plain":          line,
		"upper case":     strings.ToUpper(line),
		"quoted":         "“" + line + "”\n",
		"wrapped":        line[:40] + "\n  " + line[40:90] + " \\\n" + line[90:],
		"quoted in mail": "> " + line[:70] + "\n> " + line[70:],
		"code block":     "```\n" + line + "\n```\n",
		"commented":      "# for the laptop\n\n" + line + "\n# keep it secret\n",
	} {
		if got, err := Parse(text); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestDamageIsNeverMisread(t *testing.T) {
	line := storedLine(t)
	for i := range len(line) {
		changed := []byte(line)
		changed[i] ^= 1
		for _, text := range []string{line[:i], line[:i] + line[i+1:], string(changed)} {
			if got, err := Parse(text); err == nil && !reflect.DeepEqual(got, sample) {
				t.Errorf("%q was read as %+v", text, got)
			}
		}
	}
}

func TestParseNamesTheCause(t *testing.T) {
	line := storedLine(t)
	for text, want := range map[string]string{
		"hello":                              "not an invite",
		line[:100]:                           "cut short",
		line + "\n" + line:                   "more than one",
		"tunnelctl2-abc":                     "upgrade tunnelctl",
		seal([]byte{fieldToken, 9, 'x'}):     "past its end",
		seal([]byte{fieldPin, 1, 'x'}):       "pin has 1 bytes",
		seal([]byte{fieldToken, 1, 'x'}):     "endpoints",
		seal([]byte("\x01\x03a/b\x02\x01x")): "not an endpoint",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gave %v, want %q", text, err, want)
		}
	}
}

func TestUnknownFieldsAreSkipped(t *testing.T) {
	got, err := Parse(seal([]byte("\x63\x03new\x01\x03a:1\x02\x01x")))
	if want := (Invite{Endpoints: []string{"a:1"}, Token: "x"}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestParseEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		"VPN.Example.net": "vpn.example.net:443", "192.0.2.1:8443": "192.0.2.1:8443",
		"2001:DB8::1": "[2001:db8::1]:443", "[2001:db8::1]:1": "[2001:db8::1]:1",
		"": "", ":443": "", "0.0.0.0:443": "", "a:0": "", "a:65536": "", "a b:1": "", "https://a": "", "a/b": "",
		"443": "", "192.0.2.300:443": "", "192.0.2": "", "1.example": "1.example:443",
	} {
		if got, err := ParseEndpoint(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestParsePin(t *testing.T) {
	std := base64.StdEncoding.EncodeToString(sample.Pin[:]) // starts with a slash
	for _, text := range []string{
		sample.Pin.String(), std, "sha256//" + std, "SHA256:" + hex.EncodeToString(sample.Pin[:]),
		base64.RawURLEncoding.EncodeToString(sample.Pin[:]),
	} {
		if got, err := ParsePin(text); err != nil || got != sample.Pin {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", std[:40], Pin{}.String()} {
		if got, err := ParsePin(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

// FuzzParse tries its input as a line and, behind a good checksum, as fields.
func FuzzParse(f *testing.F) {
	f.Add([]byte(storedLine(f)))
	f.Add([]byte("\x01\x03a:1\x02\x01x\x04\x02me"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, text := range []string{string(data), seal(data[:len(data):len(data)])} {
			inv, err := Parse(text)
			if err != nil {
				continue
			}
			line, err := inv.Encode()
			if again, againErr := Parse(line); err != nil || againErr != nil || !reflect.DeepEqual(again, inv) {
				t.Errorf("%+v came back as %+v (%v, %v)", inv, again, err, againErr)
			}
		}
	})
}
