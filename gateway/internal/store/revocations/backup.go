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
	copied, hasCopy, err := readIfThere(ctx, s, copyKind)
	if err != nil {
		return err
	}
	main, hasMain, err := readIfThere(ctx, s, mainKind)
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
	if hasMain && main.damage == nil || hasCopy && copied.damage == nil {
		return nil
	}
	return cmp.Or(main.damage, copied.damage)
}

// Import stores one revocation of a backup. It may be repeated. The first gateway to start makes its copy.
func Import(ctx context.Context, s *store.Store, r Revocation) error {
	main, err := openStream(ctx, s, mainKind)
	if err != nil {
		return err
	}
	return s.Retry(ctx, func(ctx context.Context) error {
		old, err := main.last(ctx, r.User)
		if err == nil {
			_, err = main.replace(ctx, replacement{old, entry{Revocation: r}})
		}
		return err
	})
}
