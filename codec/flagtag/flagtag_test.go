package flagtag

import (
	"reflect"
	"slices"
	"testing"
	"time"
)

type example struct {
	Mode  string        `group:"A" flag:"mode" default:"fast" oneof:"fast,slow"`
	Names []string      `flag:"names" default:"a,b"`
	Wait  time.Duration `group:"B" flag:"wait" default:"5s" min:"1s"`
	Ping  time.Duration `flag:"ping" as:"time-or-off"`
	Sizes struct {
		Bytes int `flag:"bytes" default:"2KiB"`
		Loops int `flag:"loops" after:"mode" default:"1" min:"1" max:"8"`
	} `max:"1MiB"`
}

func TestASettingFollowsTheFlagThatItNamesAndJoinsItsGroup(t *testing.T) {
	var got []string
	for _, s := range Settings(new(example)) {
		got = append(got, s.Group+" "+s.Flag)
	}
	if want := []string{"A mode", "A loops", "A names", "B wait", "B ping", "B bytes"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDefaultsFillOnlyWhatIsZero(t *testing.T) {
	got := example{Mode: "slow", Names: []string{}}
	SetDefaults(&got)
	want := example{Mode: "slow", Names: []string{"a", "b"}, Wait: 5 * time.Second}
	want.Sizes.Bytes, want.Sizes.Loops = 2048, 1
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAValueOutOfBoundsIsRefusedByItsFlag(t *testing.T) {
	for want, spoil := range map[string]func(*example){
		`--mode must be one of fast, slow, not "x"`: func(e *example) { e.Mode = "x" },
		"--wait must be at least 1s":                func(e *example) { e.Wait = time.Millisecond },
		"--bytes must be at most 1048576":           func(e *example) { e.Sizes.Bytes = 2 << 20 },
		"--bytes must not be negative, and is -1":   func(e *example) { e.Sizes.Bytes = -1 },
		"--loops must be from 1 to 8, not 9":        func(e *example) { e.Sizes.Loops = 9 },
	} {
		e := example{Ping: -1}
		SetDefaults(&e)
		spoil(&e)
		if err := Check(&e); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
