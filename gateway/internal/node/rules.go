package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/agreement"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
)

// buildRules gives the hub this node's own rules, which last until it knows the other nodes'.
func (n *Node) buildRules() (err error) {
	n.policy, err = rules.PolicyOf(&n.cfg)
	if err != nil {
		return err
	}
	n.Hub.SetRules(rules.New(n.policy))
	n.Server.Metrics.GaugeFunc("rules_reload_failed", "1 if the last reload of the rules for topics failed.", n.reloadFailed.Load)
	return nil
}

// holdTopics keeps this node from publishing before it knows which topics are stored.
func (n *Node) holdTopics(context.Context) error {
	n.Hub.Hold(agreement.Everything)
	return nil
}

// agreeOnRules gives the history and the hub the most that any node asks for.
func (n *Node) agreeOnRules(ctx context.Context) error {
	hadHistory, err := stored.Exists(ctx, n.storage.Store)
	if err != nil {
		return err
	}
	options := agreement.Options{
		ID: n.id, Store: n.storage.Store, Notes: n.storage.meta, Hub: n.Hub, History: n.history, HadHistory: hadHistory, Log: n.log,
		Gone: func(uint64) bool { return true }, // an earlier run
	}
	if n.cluster != nil {
		options.Gone = func(id uint64) bool {
			gone, _ := n.cluster.Gone(id)
			return gone
		}
	}
	untilStopped, stop := context.WithCancel(context.Background()) // ctx ends before the drain
	n.agreement = agreement.Start(untilStopped, options)
	n.onStop(func() {
		stop()
		n.agreement.Wait()
	})
	if n.cluster != nil {
		n.Server.Metrics.GaugeFunc("cluster_rules_differ", "Other nodes' rules for topics that differ from this node's and are in force.",
			n.agreement.Others)
	}
	return n.agreement.Ask(ctx, n.policy)
}

var errNoStore = errors.New("history and latest need the store, and this gateway was started without one: restart it")

// SetTopics replaces the rules for topics, once the node is ready.
func (n *Node) SetTopics(ctx context.Context, topics []config.Topic) error {
	return n.noteReload(n.setTopics(ctx, topics))
}

func (n *Node) setTopics(ctx context.Context, topics []config.Topic) error {
	cfg := config.Config{Topics: topics, History: n.cfg.History, Presence: n.cfg.Presence, BatchDelay: n.cfg.BatchDelay}
	policy, err := rules.PolicyOf(&cfg)
	if err != nil {
		return keepingRules(err)
	}
	select {
	case <-n.Ready:
	case <-n.Server.Done():
		return keepingRules(errors.New("the gateway has stopped"))
	case <-ctx.Done():
		return keepingRules(ctx.Err())
	}
	if n.agreement != nil {
		if err := n.agreement.Ask(ctx, policy); err != nil {
			return fmt.Errorf("the new rules are not in force yet: %w", err)
		}
		n.Recorder.Settle(ctx)
		return nil
	}
	set := rules.New(policy)
	if set.AnyStored() {
		return keepingRules(errNoStore)
	}
	n.settingRules.Lock()
	defer n.settingRules.Unlock()
	n.Hub.SetRules(set)
	return nil
}

// reloadTopics takes new rules from the program, if it has a source of them.
func (n *Node) reloadTopics() error {
	if n.cfg.ReloadTopics == nil {
		return nil
	}
	topics, err := n.cfg.ReloadTopics()
	if err != nil {
		return n.noteReload(keepingRules(err))
	}
	return n.SetTopics(context.Background(), topics)
}

func keepingRules(err error) error { return fmt.Errorf("keeping the old rules: %w", err) }

func (n *Node) noteReload(err error) error {
	var failed int64
	if err != nil {
		failed = 1
	}
	n.reloadFailed.Store(failed)
	return err
}
