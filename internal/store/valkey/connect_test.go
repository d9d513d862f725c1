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
