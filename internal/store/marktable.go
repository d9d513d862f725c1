package store

import "maps"

// markTable is a map of marks in parts, so that it can be rebuilt a little at a time. A Go map never shrinks, and one
// whose keys keep changing grows to several times the size of its entries.
type markTable struct {
	parts [256]map[markID]held // by the first byte
	size  int
	next  uint8 // the part to rebuild
}

func (t *markTable) get(id markID) (held, bool) {
	h, ok := t.parts[id[0]][id]
	return h, ok
}

func (t *markTable) put(id markID, h held) {
	if t.parts[id[0]] == nil {
		t.parts[id[0]] = map[markID]held{}
	}
	part := t.parts[id[0]]
	before := len(part)
	part[id] = h
	t.size += len(part) - before
}

// remove takes out a mark that is there.
func (t *markTable) remove(id markID) {
	delete(t.parts[id[0]], id)
	t.size--
}

// compact rebuilds one part.
func (t *markTable) compact() {
	if old := t.parts[t.next]; old != nil {
		t.parts[t.next] = make(map[markID]held, len(old))
		maps.Copy(t.parts[t.next], old)
	}
	t.next++
}
