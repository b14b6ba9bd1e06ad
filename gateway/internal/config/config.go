// Package config declares each setting, once. gateway.Config has the fields of [Config],
// gateway.AuthConfig those of [Auth], and so on. The packages below gateway take them as they are.
//
// A field's tags give its flag, its meaning ("help") and the value that zero stands
// for ("default"); package flagtag lists the others. A comment adds what is different
// for a Go program.
package config

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
)

// Config is all settings of a gateway.
type Config struct {
	Listen         []string       `group:"Listeners" flag:"listen" as:"listeners" default:"127.0.0.1:8080" help:"Public addresses, each [PROTOCOL=]HOST:PORT or [PROTOCOL=]unix:PATH. With peers, koshare, signal, centrifuge, icepeak, seed or metrics before it, an address serves that alone, at every path."`
	Protocols      []string       `flag:"protocols" as:"protocols" default:"peers,signal,polling,events,icepeak,seed,centrifuge" help:"The protocols that are on. Of these, only polling, icepeak and seed store data."`
	NoPlayground   bool           `flag:"no-playground" help:"Do not serve the playground page."`
	Admin          string         `flag:"admin" as:"admin" default:"127.0.0.1:8081" help:"The address of the dashboard, metrics and back-end API, or off. It takes no tokens."`
	AdminHosts     []string       `flag:"admin-host" help:"Public DNS names that the admin listener answers to."`
	ProxyProtocol  []netip.Prefix `flag:"proxy-protocol" help:"The networks of balancers whose PROXY headers are believed, such as 10.0.0.0/24."`
	TrustedProxies []netip.Prefix `flag:"trusted-proxy" help:"The networks of HTTP proxies whose X-Forwarded-For and Forwarded headers are believed."`

	TLSCert      string   `group:"Security" flag:"tls-cert" arg:"FILE" help:"Serve TLS with this PEM certificate chain, read again when it changes."`
	TLSKey       string   `flag:"tls-key" arg:"FILE" help:"The key of --tls-cert."`
	AllowOrigins []string `flag:"allow-origin" shown:"any, but only this machine's on a loopback listener without authorisation" help:"The web origins that may use the gateway, such as https://app.example.com or https://*.example.com; * is any."`

	// Auth closes every protocol to clients without a token.
	Auth Auth
	// AuthFunc decides about clients without a token, in place of Auth.URL. It turns authorisation on.
	AuthFunc AuthFunc
	// Grants is what every admitted client may use, beside what its token grants.
	Grants Grants `after:"jwt-cookie"`
	// Webhook tells a back end of users who come and go.
	Webhook Webhook

	DataDir string `group:"Storage and cluster" flag:"data-dir" arg:"DIR" default:"./signalbox-data" help:"Where the embedded store keeps its files."`
	Fsync   string `flag:"fsync" arg:"WHEN" default:"always" oneof:"always,interval" help:"When the embedded store syncs: always, before each answer, or interval."`
	// NATS makes the gateway one node of a cluster.
	NATS NATS

	// Topics is the rules for kinds of topics. They come before History, Presence and BatchDelay.
	Topics []Topic
	// ReloadTopics, if set, gives Gateway.Reload the rules that replace Topics.
	ReloadTopics func() ([]Topic, error)
	History      History
	Presence     Presence

	// A negative PingInterval sends no pings, and a negative PongTimeout waits for ever.
	PingInterval time.Duration `group:"Timing (a bare number is seconds)" flag:"websocket-ping-interval" as:"time-or-off" default:"25s" help:"Between pings, and between a stream's heartbeats; 0 sends none."`
	PongTimeout  time.Duration `flag:"websocket-pong-timeout" as:"time-or-off" default:"30s" help:"For a client to answer a ping; 0 waits for ever."`
	HeadTimeout  time.Duration `flag:"head-timeout" default:"10s" help:"For a client to finish TLS and a request head."`
	Polling      Polling
	DrainDelay   time.Duration `flag:"drain-delay" help:"How long to serve on after SIGTERM has made /readyz fail."`
	DrainTimeout time.Duration `flag:"drain-timeout" default:"30s" help:"For the rest of the shutdown."`

	Seed    Seed
	Icepeak Icepeak
	Limits  Limits `max:"1PiB"`

	// With as many Loops as processors, Run raises GOMAXPROCS by one while it serves.
	Loops       int    `group:"Tuning" flag:"loops" shown:"one per core" min:"1" max:"256" help:"Event loops."`
	Flush       string `flag:"flush" arg:"HOW" default:"auto" oneof:"auto,uring,aio,write" help:"How output is sent: uring, aio, write, or auto for the first of those that the system allows."`
	Compression bool   `flag:"compression" help:"Compress for clients that offer it: WebSockets with permessage-deflate, and /events with gzip."`
	// BatchDelay trades latency for fewer sends. Zero sends each publication at once.
	BatchDelay time.Duration `flag:"batch-delay" shown:"0" min:"0s" max:"10s" help:"Send publications to a client at most once in this time, such as 20ms. Replies never wait."`

	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Serves reports whether a protocol is on.
func (c *Config) Serves(protocol string) bool { return slices.Contains(c.Protocols, protocol) }

// Default has the value that each setting's tags give it.
var Default = func() (c Config) {
	flagtag.SetDefaults(&c)
	return c
}()

// Auth says how clients are checked. Any setting that says how turns
// authorisation on, and it then needs a key, a back end to ask, or Unverified.
type Auth struct {
	// Enabled turns authorisation on, so that a missing key is an error. False turns nothing off.
	Enabled bool `group:"Authorisation" flag:"enable-jwt-auth" help:"Close every protocol to clients without a token, as any key does. With =false, keys are ignored."`

	Secret         string `flag:"jwt-secret" hide:"all" help:"The key of HS256, HS384 and HS512 tokens. Other users can see a command line, so prefer JWT_SECRET or a file."`
	PreviousSecret string `flag:"jwt-previous-secret" hide:"all" help:"Also accept this secret, while a new one replaces it."`
	SecretFile     string `flag:"jwt-secret-file" arg:"FILE" help:"Accept each line of this file as a secret. It is read again when it changes."`
	PublicKey      string `flag:"jwt-public-key" arg:"FILE" help:"Accept each RSA, ECDSA or Ed25519 key in this PEM file. It is read again when it changes."`
	// JWKSURL is fetched every JWKSInterval, and when a token names an unknown key.
	JWKSURL      string        `flag:"jwt-jwks-url" arg:"URL" hide:"credentials" help:"Accept the keys that an identity provider publishes here. Needs --jwt-issuer and --jwt-audience."`
	JWKSInterval time.Duration `flag:"jwt-jwks-interval" default:"5m" min:"1s" help:"Between two fetches of those keys."`
	Unverified   bool          `flag:"jwt-unverified" help:"Check no signatures, because a proxy in front has. Tokens inside messages are refused."`

	// Issuer and Audience may each hold several, one a line.
	Issuer        string `flag:"jwt-issuer" as:"lines" help:"Refuse tokens whose iss is not this. Repeatable; * is any."`
	Audience      string `flag:"jwt-audience" as:"lines" help:"Refuse tokens whose aud does not include this. Repeatable; * is any."`
	AudienceClaim string `flag:"jwt-audience-claim" arg:"NAME" shown:"aud" help:"The claim that holds the audience, such as client_id for Cognito."`
	Claim         string `flag:"jwt-claim" arg:"NAME" shown:"signalbox" help:"The claim that holds a token's grants."`
	// A negative Leeway allows none.
	Leeway time.Duration `flag:"jwt-leeway" as:"time-or-off" default:"30s" help:"How far a token's nbf or iat may be in the future. Its exp is always exact."`
	Cookie string        `flag:"jwt-cookie" arg:"NAME" help:"Also take the token from this cookie. Needs --allow-origin."`

	MaxRevocations int `flag:"max-revocations" default:"100000" help:"Revoked users, on all nodes together." excess:"%d users are revoked already; lift some, or give them a ttl"`

	URL string `group:"Your back end" flag:"auth-url" arg:"URL" hide:"credentials" help:"Ask this URL about each client without a token. Turns authorisation on. Cookies are passed on only with --allow-origin."`
	// Timeout, CacheTime and MaxCalls hold for Config.AuthFunc too. A negative CacheTime reuses no answer.
	Timeout   time.Duration `flag:"auth-timeout" default:"5s" help:"How long a client waits for that answer."`
	CacheTime time.Duration `flag:"auth-cache" as:"time-or-off" default:"10s" help:"How long an answer is reused for the same request; 0 asks every time."`
	MaxCalls  int           `flag:"max-auth-calls" default:"64" max:"65536" help:"Calls to --auth-url in flight." excess:"too many clients are waiting for the %d calls to the back end"`
}

// On reports whether these settings turn authorisation on. Config.AuthFunc does so too.
func (c Auth) On() bool {
	key := cmp.Or(c.Secret, c.PreviousSecret, c.SecretFile, c.PublicKey, c.JWKSURL)
	rule := cmp.Or(c.Issuer, c.Audience, c.AudienceClaim, c.Claim, c.Cookie)
	return c.Enabled || c.Unverified || c.URL != "" || key != "" || rule != ""
}

// Grants is the globs that every admitted client gets, beside those in its
// token. In a glob, {sub} stands for the client's subject, taken literally.
type Grants struct {
	Subscribe []string `flag:"grant-subscribe" help:"Globs of topics that every admitted client may receive from; {sub} is its subject."`
	Publish   []string `flag:"grant-publish" help:"Globs of topics that every admitted client may send to; {sub} is its subject."`
}

// Webhook says where a back end hears of users who come and go.
type Webhook struct {
	URL string `flag:"webhook-url" arg:"URL" hide:"credentials" help:"Post events here when users connect, disconnect, join and leave."`
	// Secret is "whsec_" and then base64, as the Standard Webhooks specification says. Several are separated by spaces.
	Secret   string `flag:"webhook-secret" hide:"all" help:"The whsec_ key that signs those posts."`
	MaxBytes int    `flag:"max-webhook-bytes" as:"capacity" default:"8MiB" help:"Events waiting for --webhook-url."`
}

// NATS says how to reach an external NATS server or cluster.
type NATS struct {
	// URL may have a user and password, or a token; tls:// asks for TLS. Empty means the embedded server.
	URL         string `flag:"nats-url" arg:"URL" hide:"credentials" help:"Be a node of the cluster on this NATS, and store there. Several URLs are separated by commas."`
	Prefix      string `flag:"nats-prefix" arg:"NAME" default:"signalbox" help:"The start of every subject and stream name, so that deployments can share a NATS."`
	Domain      string `flag:"nats-domain" arg:"NAME" help:"The JetStream domain that holds the store, as when the gateway connects to a leaf node."`
	Credentials string `flag:"nats-creds" arg:"FILE" help:"A NATS credentials file."`
	CA          string `flag:"nats-ca" arg:"FILE" help:"PEM certificates that verify the NATS servers."`
	Cert        string `flag:"nats-cert" arg:"FILE" help:"The PEM certificate that this node shows to NATS."`
	Key         string `flag:"nats-key" arg:"FILE" help:"The key of --nats-cert."`
}

// History says which topics keep their publications, and how many.
type History struct {
	Topics   []string      `group:"History" flag:"history" help:"Globs of the topics whose publications are stored, so that subscribers can resume."`
	Size     int           `flag:"history-size" default:"1000" help:"Publications kept of each topic."`
	TTL      time.Duration `flag:"history-ttl" as:"retention" default:"24h" help:"How long a publication is kept. Needs a unit."`
	MaxBytes int           `flag:"max-history-bytes" as:"capacity" default:"256MiB" help:"The history of all topics whose rule has no pool of its own. The largest topics make room."`
	// Partitions counts when the history is created. Zero is 1 in the embedded store, and 3 on an external NATS.
	Partitions int `flag:"history-partitions" shown:"1, or 3 with --nats-url" min:"0" max:"16" help:"The logs that a new history is spread over, up to 16."`
}

// Presence configures the topics whose members are known by their token's "sub" and "info" claims.
type Presence struct {
	// All nodes of a cluster need the same Topics.
	Topics []string `group:"Presence" flag:"presence" help:"Globs of the topics whose members are listed and announced by name."`
}

// Polling configures signalling over HTTP.
type Polling struct {
	// A zero Hold is no bound, and a negative one answers at once.
	Hold   time.Duration `flag:"sse-hold" as:"time-or-off" help:"How long an EventSource request for signalling may stay open (default: no bound); 0 answers it at once."`
	Expiry time.Duration `flag:"polling-expiry" as:"retention" default:"1h" help:"How long a silent polling subscriber is remembered. Needs a unit."`
}

// Seed configures the Seed protocol.
type Seed struct {
	// Requests forwarded to the address that the client dialled run in place, like those for PublicURLs.
	PublicURLs   []string      `group:"Seed" flag:"public-url" hide:"credentials" help:"What clients call this gateway. Requests forwarded to these URLs run in place."`
	ForwardAllow []string      `flag:"forward-allow" hide:"credentials" help:"The URLs of other servers that may be dialled for a client; * is any public address."`
	MaxForwards  int           `flag:"max-forwards" default:"16" help:"Servers that one client forwards to." excess:"a client may forward to %d URLs"`
	MaxQueues    int           `flag:"max-queues" default:"1000000" help:"Queues, on all nodes together."`
	QueueExpiry  time.Duration `flag:"queue-expiry" as:"retention-or-off" help:"Delete each queue that nobody has written to for this long, such as 30d; 0 keeps queues for ever."`
}

// Icepeak configures the Icepeak protocol.
type Icepeak struct {
	DataFile string `group:"Icepeak" flag:"data-file" arg:"FILE" help:"Load this Icepeak data file and its journal if the store has no document. Neither is ever changed."`
	// A zero FirstSubscriptionDeadline is the default. To wait for ever, give the longest Duration.
	FirstSubscriptionDeadline time.Duration `flag:"first-subscription-deadline-timeout" as:"microseconds" default:"1s" help:"For a reusable connection to subscribe. A bare number is microseconds; 0 waits for ever."`

	MaxDocumentBytes int `flag:"max-document-bytes" as:"size" default:"256MiB" help:"The document, as JSON without white space." excess:"the document would be larger than %d bytes"`
	MaxMessageBytes  int `flag:"max-icepeak-message-bytes" as:"size" default:"1000000" help:"An Icepeak client's WebSocket message." excess:"the message is larger than %d bytes"`
}

// Limits bounds what clients can make a gateway hold or do; docs/operations/limits.md says
// what a client sees at each. Above a "max", the JSON scanner or arithmetic on the limit would not work.
type Limits struct {
	PacketChars int `group:"Limits" flag:"max-packet-chars" default:"65000" max:"134217728" help:"Characters in a client's message, outside Icepeak." excess:"the message is longer than %d characters"`
	TopicChars  int `flag:"max-topic-chars" default:"30" help:"Characters in a topic of the peers protocol, and of no other." excess:"the topic is longer than %d characters"`
	RoomChars   int `flag:"max-room-chars" default:"255" help:"Characters in any other topic, pattern, queue id or subscriber id." excess:"the name is longer than %d characters"`
	JSONDepth   int `flag:"max-json-depth" default:"128" max:"128" help:"Nesting of JSON. It can only be lowered." excess:"the JSON is nested deeper than %d levels"`
	HeadBytes   int `flag:"max-head-bytes" as:"size" default:"32KiB" help:"An HTTP request's head." excess:"the request head is larger than %d bytes"`
	BodyBytes   int `flag:"max-body-bytes" as:"size" default:"8MiB" help:"The body of an Icepeak PUT or a back-end API call." excess:"the request body is larger than %d bytes"`

	Subscriptions      int `flag:"max-subscriptions" default:"10000" help:"Subscriptions of one client." excess:"a client may have %d subscriptions"`
	TotalSubscriptions int `flag:"max-total-subscriptions" default:"4000000" help:"Subscriptions on this node." excess:"the server has its %d subscriptions"`
	Patterns           int `flag:"max-patterns" default:"1000" help:"Patterns on this node." excess:"the server has its %d patterns"`
	MessageRate        int `flag:"max-message-rate" default:"10000" help:"Messages a second from one client." excess:"more than %d messages a second"`
	MessageBurst       int `flag:"max-message-burst" default:"20000" max:"8589934592" help:"Messages from one client before the rate applies."`

	PendingBytes      int `flag:"max-pending-bytes" as:"size" default:"4MiB" help:"Output waiting for one client." excess:"more than %d bytes are waiting for this client"`
	TotalPendingBytes int `flag:"max-total-pending-bytes" as:"size" default:"512MiB" help:"Output waiting for all clients, and likewise their incomplete input and their polling mailboxes." excess:"more than %d bytes are waiting for all clients"`
	QueueBytes        int `flag:"max-queue-bytes" as:"size" default:"32MiB" help:"Work waiting for one event loop, engine or NATS." excess:"the server is busy: more than %d bytes are queued"`

	// Connections is lowered to what the descriptor limit allows.
	Connections        int `flag:"max-connections" shown:"what ulimit -n allows" help:"Connections to this node." excess:"the server has its %d connections"`
	AddressConnections int `flag:"max-address-connections" help:"Connections from one client address; 0, the default, is no limit." excess:"this address has its %d connections"`
	Handshakes         int `flag:"max-handshakes" default:"4096" help:"TLS handshakes in progress." excess:"the server has its %d TLS handshakes"`

	PollingSubscribers int `flag:"max-polling-subscribers" default:"100000" help:"Polling subscribers whose mailboxes this node holds." excess:"the server has its %d polling subscribers"`
	StoreBytes         int `flag:"max-store-bytes" after:"fsync" as:"capacity" default:"8GiB" help:"Stored queues and, separately, stored polling subscriptions."`

	// A user is the "sub" of a token that is not an admin's.
	UserConnections int `flag:"max-user-connections" default:"1000" help:"Connections of one user (a token's sub) to this node, and likewise polling subscribers." excess:"this user has its %d connections or subscriber ids"`
	UserShare       int `flag:"max-user-share" default:"25" max:"100" help:"The percentage that one user may hold of each limit that all users share."`
}
