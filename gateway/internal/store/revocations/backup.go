package revocations

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Export calls visit for each revocation in force, for a backup. It creates nothing. If neither stream is whole, it
// visits what is intact and then fails with [store.ErrDamaged].
func Export(ctx context.Context, s *store.Store, visit func(Revocation) error) error {
	copied, err := readIfThere(ctx, s, copyKind)
	if err != nil {
		return err
	}
	main, err := readIfThere(ctx, s, mainKind)
	if err != nil {
		return err
	}
	found := survey{main: main, copy: copied}
	found.merge(nil)
	now := earliest(time.Now(), cmp.Or(main.readAt, copied.readAt))
	for _, user := range slices.Sorted(maps.Keys(found.entries)) {
		if e := found.entries[user]; e.active(now) {
			if err := visit(e.Revocation); err != nil {
				return err
			}
		}
	}
	if main.whole() || copied.whole() {
		return nil
	}
	return cmp.Or(main.damage, copied.damage)
}

// Import stores a backup's revocations, by user, in a store that no gateway uses. It may be repeated.
func Import(ctx context.Context, s *store.Store, all map[string]Revocation) error {
	if len(all) == 0 {
		return nil
	}
	p, err := openPair(ctx, s)
	if err != nil {
		return err
	}
	for {
		found, err := p.repair(ctx, nil) // makes the copy of what the last round stored
		if err != nil {
			return err
		}
		var due []replacement
		for user, r := range all {
			old := found.main.entries[user]
			if old.Seq == 0 || !same(old.Revocation, r) {
				due = append(due, replacement{old, entry{Revocation: r}})
			}
		}
		if len(due) == 0 {
			return nil
		}
		if err := p.main.replaceMany(ctx, due); err != nil {
			return err
		}
	}
}
