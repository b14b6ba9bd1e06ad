package store

// WillResubscribe reports whether the keeper has taken a refusal for that of a subscription.
func (k *Keeper) WillResubscribe() bool { return k.resubscribe.Load() }
