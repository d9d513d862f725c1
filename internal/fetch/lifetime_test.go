package fetch

import (
	"fmt"
	"net/http"
	"testing"
	"time"
)

func FuzzLifetime(f *testing.F) {
	for _, control := range []string{"", "public", "max-age=60", `MAX-AGE="7", max-age=9`, "max-age=-1", "max-age=99999999999999999999", "no-cache"} {
		for _, age := range []string{"", "10", "-10", "99999999999999999999"} {
			f.Add(control, age, uint16(30))
		}
	}
	f.Fuzz(func(t *testing.T, control, age string, stated uint16) {
		of := func(age string, control ...string) time.Duration {
			return response{header: http.Header{"Cache-Control": control, "Age": {age}}}.lifetime()
		}
		const longest = (1<<31 - 1) * time.Second
		if life, young := of(age, control), of("", control); life > young || young < 0 || young > longest || life < -longest {
			t.Errorf("it lasts %s, and %s with no Age", life, young)
		}
		if life := of(age, control, "no-store"); life != 0 {
			t.Errorf("with no-store it lasts %s", life)
		}
		if life := of("", fmt.Sprint("max-age=", stated), control); life != 0 && life != time.Duration(stated)*time.Second {
			t.Errorf("after max-age=%d it lasts %s", stated, life)
		}
	})
}
