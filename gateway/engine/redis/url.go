package redis

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

const (
	sentinelPort = "26379"
	// sentinelRefresh is how often the Sentinels are asked for the master, in case their announcement was missed.
	sentinelRefresh = 5 * time.Second
)

var (
	errNotURL = errors.New("it is not a URL") // the parser's error would quote it, password and all

	sentinelURL = regexp.MustCompile(`^(rediss?)[+-]sentinel://([^/?]*@)?([^/?]*)(?:/([^/?]*))?(/[^?]*)?(?:\?(.*))?$`)
)

// CheckURL reports whether New could use a URL. It does not connect.
func CheckURL(redisURL string) error {
	_, err := parseURL(redisURL)
	return err
}

func parseURL(text string) (options rueidis.ClientOption, err error) {
	text, err = expandSentinels(text)
	if err != nil {
		return options, fmt.Errorf("bad Redis URL: %w", err)
	}
	parsed, err := url.Parse(text)
	if err != nil {
		return options, fmt.Errorf("bad Redis URL: %w", errNotURL)
	}
	options, err = rueidis.ParseURL(text)
	if err != nil {
		return options, fmt.Errorf("bad Redis URL: %w", err)
	}
	// Any node of a Redis Cluster sees all channels. A publication is never retried, lest it arrive twice.
	options.ForceSingleClient, options.DisableCache, options.DisableRetry = true, true, true
	options.PipelineMultiplex, options.Dialer.KeepAlive, options.ConnWriteTimeout = -1, pingInterval, callTimeout
	if s := &options.Sentinel; s.MasterSet != "" {
		if options.TLSConfig != nil {
			options.TLSConfig.ServerName = "" // each server is verified by its own address
		}
		s.Username, s.Password = parsed.Query().Get("sentinel_username"), parsed.Query().Get("sentinel_password")
		s.TLSConfig, s.TopologyRefreshInterval = options.TLSConfig, sentinelRefresh
		s.Dialer = net.Dialer{Timeout: callTimeout, KeepAlive: pingInterval}
	}
	return options, nil
}

// expandSentinels rewrites redis+sentinel://HOST,HOST/MASTER in the form that rueidis reads. Other URLs pass unchanged.
func expandSentinels(text string) (string, error) {
	match := sentinelURL.FindStringSubmatch(text)
	if match == nil {
		return text, nil
	}
	scheme, user, hosts, master, database := match[1], match[2], strings.Split(match[3], ","), match[4], match[5]
	query, err := url.ParseQuery(match[6])
	if err != nil {
		return "", errNotURL
	}
	master = cmp.Or(master, query.Get("master_set"))
	if master == "" {
		return "", errors.New("it names no master, as in redis+sentinel://HOST,HOST/MASTER")
	}
	query.Set("master_set", master)
	for i, host := range hosts {
		if _, _, err := net.SplitHostPort(host); err != nil {
			hosts[i] += ":" + sentinelPort
		}
	}
	query["addr"] = append(query["addr"], hosts[1:]...)
	return scheme + "://" + user + hosts[0] + database + "?" + query.Encode(), nil
}
