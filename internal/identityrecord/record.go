// Package identityrecord is the format of the ConfigMap in which the operator records the identity URL.
package identityrecord

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/lanyard-oauth/lanyard/internal/names"
)

const (
	versionKey = "version"
	version    = "1"
)

// Record is the ConfigMap's data.
type Record map[string]string

// New returns the record of an identity URL.
func New(identityURL string) Record {
	return Record{versionKey: version, names.IdentityFile: identityURL}
}

// ReadDir reads a record where it is mounted. A key that is absent stays so, as in the ConfigMap.
func ReadDir(dir string) (Record, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	record := Record{}
	for _, key := range []string{versionKey, names.IdentityFile} {
		value, err := os.ReadFile(filepath.Join(filepath.Clean(dir), key))
		if err != nil && !os.IsNotExist(err) {
			return nil, err
		}
		record[key] = string(value)
	}
	return record, nil
}

// CheckVersion refuses a format that this release does not know. Its error calls the record name.
func (r Record) CheckVersion(name string) error {
	if r[versionKey] != version {
		return fmt.Errorf("%s has version %q and this release reads %q; run the release that wrote it", name, r[versionKey], version)
	}
	return nil
}

// Permits refuses an identity URL other than the recorded one, unless replaced names that.
func (r Record) Permits(name, identityURL, replaced string) error {
	if err := r.CheckVersion(name); err != nil {
		return err
	}
	recorded := r[names.IdentityFile]
	if recorded == identityURL || (recorded != "" && recorded == replaced) {
		return nil
	}
	return fmt.Errorf("the identity URL is %s, but %s records %q. It is part of every client ID: set it back, or change them all with the operator's --replace-identity-url=%s (the chart's replaceIdentityURL)",
		identityURL, name, recorded, recorded)
}
