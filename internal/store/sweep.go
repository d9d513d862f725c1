package store

import (
	"bytes"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"
)

// maxSwept bounds the expired entries of each kind that one transaction removes, and so how long writers wait.
const maxSwept = 20_000

// sweep removes what has expired and saves the horizon. An idle store writes nothing.
func (s *embedded) sweep() error {
	now := s.opts.Now()
	h := s.replay.sweep(now.Unix())
	tx, err := s.db.Begin(true)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	records, err := sweepRecords(tx, now)
	// A mark leaves the disk only with a horizon that covers it.
	marks := expiredKeys(tx.Bucket(bucketMarks), min(now.Unix(), h.DroppedExpires))
	for _, key := range marks {
		err = errors.Join(err, tx.Bucket(bucketMarks).Delete(key))
	}
	if err != nil || (records == 0 && len(marks) == 0 && h == s.saved) {
		return err
	}
	if err := putMeta(tx, keyHorizon, h); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	s.saved = h
	return nil
}

func sweepRecords(tx *bolt.Tx, now time.Time) (int, error) {
	keys := expiredKeys(tx.Bucket(bucketExpiry), now.UnixMilli())
	for _, indexKey := range keys {
		_, key := cutNumber(indexKey)
		if _, err := removeRecord(tx, key); err != nil {
			return 0, err
		}
	}
	return len(keys), nil
}

// expiredKeys returns the first keys of a bucket that is ordered by expiry.
func expiredKeys(bucket *bolt.Bucket, now int64) (keys [][]byte) {
	cursor := bucket.Cursor()
	for key, _ := cursor.First(); key != nil && len(keys) < maxSwept; key, _ = cursor.Next() {
		if expires, _ := cutNumber(key); expires > now {
			break
		}
		keys = append(keys, bytes.Clone(key))
	}
	return keys
}
