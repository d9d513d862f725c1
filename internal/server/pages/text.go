package pages

import (
	"fmt"
	"strings"
	"time"
	"unicode"
)

const maxName = 80

// plain keeps a name that somebody chose from hiding, reversing or crowding out the text around it.
func plain(name string) string {
	var kept []rune
	marks := 0
	for _, r := range strings.Join(strings.Fields(name), " ") {
		if marks++; !unicode.IsMark(r) {
			marks = 0
		}
		if len(kept) == maxName {
			return string(kept) + "…"
		}
		if unicode.IsGraphic(r) && marks <= 3 {
			kept = append(kept, r)
		}
	}
	return strings.TrimSpace(string(kept))
}

// span puts a duration in words. It rounds up, so that it never promises an end too soon.
func span(d time.Duration) string {
	const day = 24 * time.Hour
	count := func(n time.Duration, unit string) string {
		if n == 1 {
			return "1 " + unit
		}
		return fmt.Sprintf("%d %ss", int64(n), unit)
	}
	up := func(unit time.Duration) time.Duration { return (d + unit - 1) / unit }
	pair := func(n, per time.Duration, large, small string) string {
		switch {
		case n < per:
			return count(n, small)
		case n%per == 0:
			return count(n/per, large)
		}
		return count(n/per, large) + " " + count(n%per, small)
	}
	switch {
	case d < time.Minute:
		return count(up(time.Second), "second")
	case d <= 2*day:
		return pair(up(time.Minute), 60, "hour", "minute")
	}
	return pair(up(time.Hour), 24, "day", "hour")
}

// moment is in UTC, since only a script could learn the reader's zone.
func moment(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }
