package store

// WillResubscribe reports whether the keeper has taken a refusal for that of a subscription.
func (k *Keeper) WillResubscribe() bool {
	k.health.mu.Lock()
	defer k.health.mu.Unlock()
	return k.health.resubscribe
}
