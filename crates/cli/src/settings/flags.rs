//! The servers' flags. A field's comment is its help.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ipnet::IpNet;

use trunkline_model::{AccessRule, ServiceName};

use super::auth::{Lime, Mats, Tokens};
use super::keys::KeyEntry;
use super::limits::LimitFlags;
use super::tls::{ClientTls, LinkTls, RouterTls};
use super::values;

#[derive(Args)]
pub struct DevSettings {
    /// Where clients connect
    #[arg(long, value_name = "ADDR", value_parser = values::listen, default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// Where backends call the gRPC API
    #[arg(long, value_name = "ADDR", value_parser = values::listen, default_value = "127.0.0.1:50051")]
    pub grpc_listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR", value_parser = values::listen, default_value = "127.0.0.1:9090")]
    pub admin_listen: SocketAddr,
    /// Keep the store in this Redis, not in memory
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
    #[command(flatten)]
    pub routing: Routing,
    #[command(flatten)]
    pub clients: Clients,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct RouterSettings {
    /// The cluster's Redis
    #[arg(long, value_name = "URL")]
    pub redis: String,
    /// Where backends call the gRPC API
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub grpc_listen: SocketAddr,
    /// Where nodes link
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub link_listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub admin_listen: SocketAddr,
    /// Which way this router carries messages
    #[arg(long, value_enum, default_value = "both")]
    pub role: Role,
    #[command(flatten)]
    pub routing: Routing,
    #[command(flatten)]
    pub common: Common,
    #[command(flatten)]
    pub tls: RouterTls,
}

#[derive(Args)]
pub struct NodeSettings {
    /// The cluster's Redis
    #[arg(long, value_name = "URL")]
    pub redis: String,
    /// Where clients connect
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub admin_listen: SocketAddr,
    /// A router's link address; every address that the name resolves to is linked
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port, value_delimiter = ',', required = true)]
    pub router: Vec<String>,
    #[command(flatten)]
    pub clients: Clients,
    #[command(flatten)]
    pub link_tls: LinkTls,
    #[command(flatten)]
    pub common: Common,
}

/// Those of a router and a node together, with none required.
#[derive(Args)]
pub struct DoctorSettings {
    /// The cluster's Redis
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
    /// Try a link to every address that this name resolves to
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port, value_delimiter = ',')]
    pub router: Vec<String>,
    /// Ask the router at this gRPC address about its nodes and spools
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port)]
    pub api: Option<String>,
    /// Use TLS for that, to a router whose certificate is from this authority
    #[arg(long, value_name = "FILE")]
    pub api_ca: Option<PathBuf>,
    /// Print JSON, one object to a line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub routing: Routing,
    #[command(flatten)]
    pub clients: Clients,
    #[command(flatten)]
    pub link_tls: LinkTls,
    #[command(flatten)]
    pub tls: RouterTls,
    #[command(flatten)]
    pub common: Common,
}

/// What a router has, and `dev` too.
#[derive(Args)]
pub struct Routing {
    /// A service that exists before any backend has consumed it
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub service: Vec<ServiceName>,
    /// Let clients that match FROM reach the clients or topics that match TO
    #[arg(long, value_name = "FROM->TO", value_delimiter = ',')]
    pub allow: Vec<AccessRule>,
    #[arg(skip)]
    pub api_keys: Vec<KeyEntry>,
    /// The most identities whose routes are cached
    #[arg(long, value_name = "N", default_value = "1000000")]
    pub route_cache: NonZeroUsize,
    /// How soon a backend is asked to connect afresh, so that new routers get their share
    #[arg(long, value_name = "TIME", value_parser = values::seconds, default_value = "5m")]
    pub max_connection_age: Duration,
}

/// What a node has, and `dev` too.
#[derive(Args)]
pub struct Clients {
    /// The most clients that may be logged in [default: as many as the descriptor limit allows]
    #[arg(long, value_name = "N")]
    pub max_connections: Option<usize>,
    /// Send every Channel login to this host
    #[arg(long, value_name = "HOST", value_parser = values::host)]
    pub redirect_to: Option<String>,
    /// Addresses or networks of load balancers, which must send a PROXY header
    #[arg(long, value_name = "CIDR", value_parser = values::network, value_delimiter = ',')]
    pub proxy_protocol_from: Vec<IpNet>,
    /// How the node appears in presence and logs [default: the host's name]
    #[arg(long, value_name = "NAME")]
    pub node_name: Option<String>,
    /// The longest PINGINTERVAL that a Channel client may have
    #[arg(long, value_name = "TIME", value_parser = values::seconds, default_value = "1h")]
    pub max_ping_interval: Duration,
    /// How long a Cthun or PCP client may be silent; a ping is not silence
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "6m")]
    pub pcp_idle_time: Duration,
    /// How long clients are kept while neither Redis nor any router can be reached
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "30s")]
    pub isolation_time: Duration,
    /// The time over which a stopping node spreads the closing of its clients
    #[arg(long, value_name = "TIME", value_parser = values::time, default_value = "5s")]
    pub drain_time: Duration,
    #[command(flatten)]
    pub tls: ClientTls,
    #[command(flatten)]
    pub tokens: Tokens,
    #[command(flatten)]
    pub lime: Lime,
    #[command(flatten)]
    pub mats: Mats,
}

#[derive(Args)]
#[command(next_help_heading = "General")]
pub struct Common {
    /// A TOML file whose keys are these flags' names
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A folder with a file for each secret that the environment lacks, such as api-key
    #[arg(long, value_name = "FOLDER")]
    pub secrets_dir: Option<PathBuf>,
    /// The authority of Redis's certificate, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub redis_ca: Option<PathBuf>,
    /// A certificate to show to Redis, in PEM
    #[arg(long, value_name = "FILE")]
    pub redis_cert: Option<PathBuf>,
    /// The private key for --redis-cert, in PEM
    #[arg(long, value_name = "FILE")]
    pub redis_key: Option<PathBuf>,
    /// A level, or directives such as info,trunkline_router=debug
    #[arg(long, value_name = "FILTER", default_value = "info")]
    pub log: String,
    /// How log lines are written
    #[arg(long, value_enum, default_value = "text")]
    pub log_format: LogFormat,
    /// Export traces to this OTLP collector's gRPC port
    #[arg(long, value_name = "URL", value_parser = values::http_url)]
    pub otlp_endpoint: Option<String>,
    /// The share of messages that begin a trace, of those that come with none
    #[arg(long, value_name = "0..1", value_parser = values::ratio, default_value = "0.001")]
    pub trace_ratio: f64,
    /// How long a stopping server stays open but unready, so that its load balancer notices
    #[arg(long, value_name = "TIME", value_parser = values::time, default_value = "1s")]
    pub drain_delay: Duration,
    #[command(flatten)]
    pub limits: LimitFlags,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    Both,
    Outbound,
    Inbound,
}

impl From<Role> for trunkline_router::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Both => Self::Both,
            Role::Outbound => Self::Outbound,
            Role::Inbound => Self::Inbound,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl From<LogFormat> for trunkline_runtime::telemetry::LogFormat {
    fn from(format: LogFormat) -> Self {
        match format {
            LogFormat::Text => Self::Text,
            LogFormat::Json => Self::Json,
        }
    }
}
