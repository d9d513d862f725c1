package valkey

import (
	"errors"
	"strings"
	"testing"
)

func TestBadURLIsRefusedWithoutBeingQuoted(t *testing.T) {
	for name, config := range map[string]Config{
		"no scheme":       {URL: "user:hunter2@host"},
		"a bad escape":    {URL: "valkey://user:hunter2%zz@host"},
		"a bad database":  {URL: "valkey://host/hunter2"},
		"a CA but no TLS": {URL: "valkey://user:hunter2@host", CABundle: "x"},
		"no verification": {URL: "valkeys://user:hunter2@host?skip_verify"},
	} {
		if _, err := clientOptions(config); !errors.Is(err, ErrURL) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestIDFollowsThePlaceAndNoCredential(t *testing.T) {
	want, _ := ID("valkey://user:one@a:6379/1?addr=b:1&master_set=m&sentinel_password=one")
	for url, same := range map[string]bool{
		"valkey://other:two@a/1?addr=b:1&master_set=m&sentinel_password=two\n": true,
		"valkeys://b:1/1?addr=a:6379&master_set=m":                             true,
		"valkey://c/1?addr=b:1&master_set=m":                                   false,
		"valkey://a/2?addr=b:1&master_set=m":                                   false,
		"valkey://a/1?addr=b:1&master_set=n":                                   false,
	} {
		if got, err := ID(url); err != nil || (got == want) != same {
			t.Errorf("%s: got %q (%v) beside %q", url, got, err, want)
		}
	}
}
