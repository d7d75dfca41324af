//! The subcommands that call a cluster's API.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use trunkline_client::{Backend, Certificate, ClientTlsConfig};

use super::{SecretName, Secrets, read_file, values};

#[derive(Subcommand)]
pub enum Remote {
    /// Send a message, and show its outcome at each target
    #[command(after_help = "Examples:
  trunkline send 'device://*' hello --service shop
  trunkline send lime://ana@example.com --service shop --ttl 1h --confirm < order.json

It exits with 0 if the message was sent, delivered or stored everywhere. Otherwise the worst outcome
decides: 3 for offline or expired, 4 for rejected, 5 for unavailable, 6 for unknown.")]
    Send(SendSettings),
    /// Send a request to one client, and print its reply
    #[command(
        after_help = "Example: trunkline call mats://ana '{}' --service shop --type Shop.ping

It exits as send does, and with 7 if the client replies with a failure."
    )]
    Call(CallSettings),
    /// Print what clients send to a service, and settle it
    #[command(after_help = "Examples:
  trunkline consume shop
  trunkline consume shop --count 10 --verdict none --json")]
    Consume(ConsumeSettings),
    /// List who is connected
    #[command(after_help = "Examples:
  trunkline presence
  trunkline presence 'pcp://*/agent' --watch")]
    Presence {
        /// An address, or a wildcard
        #[arg(default_value = "*")]
        pattern: String,
        /// Go on to print who comes and goes
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        api: ApiSettings,
    },
    /// List the nodes, and their load
    #[command(after_help = "Examples:
  trunkline nodes --api router:50051")]
    Nodes(ApiSettings),
    /// Show the oldest messages that wait for a client
    #[command(after_help = "Examples:
  trunkline mailbox lime://ana@example.com")]
    Mailbox {
        address: String,
        /// How many, up to 1000
        #[arg(long, value_name = "N", value_parser = values::count::<u32>, default_value = "100")]
        limit: u32,
        #[command(flatten)]
        api: ApiSettings,
    },
    /// Show the spools, or a service's dead letters, or replay them
    #[command(after_help = "Examples:
  trunkline spool
  trunkline spool shop --dead
  trunkline spool shop --replay")]
    Spool(SpoolSettings),
    /// Close a target's connections
    #[command(after_help = "Examples:
  trunkline disconnect mats://ana --reason 'signed out'
  trunkline disconnect pcp://stolen.example.com --revoke")]
    Disconnect {
        target: String,
        /// What the clients are told
        #[arg(long, value_name = "TEXT", default_value = "")]
        reason: String,
        /// Also refuse, from now on, the credentials that it has
        #[arg(long)]
        revoke: bool,
        #[command(flatten)]
        api: ApiSettings,
    },
    /// Make, change, show, delete and list LIME's accounts
    Account(AccountSettings),
}

#[derive(Args)]
pub struct SendSettings {
    #[command(flatten)]
    pub call: CallSettings,
    /// Send it to this target as well
    #[arg(long, value_name = "TARGET")]
    pub also: Vec<String>,
    /// Store it until the client confirms it, or for this long
    #[arg(long, value_name = "TIME", value_parser = values::period)]
    pub ttl: Option<Duration>,
    /// Wait for the client's confirmation
    #[arg(long)]
    pub confirm: bool,
    /// Have its final fate reported to the service
    #[arg(long)]
    pub receipt: bool,
}

#[derive(Args)]
pub struct CallSettings {
    pub target: String,
    /// Without it, or with -, the body is read from standard input
    pub body: Option<OsString>,
    /// The service that it is from
    #[arg(long, value_name = "NAME")]
    pub service: String,
    /// Cthun's message type, LIME's MIME type, or MatsSocket's endpoint id
    #[arg(long, value_name = "TEXT")]
    pub r#type: Option<String>,
    /// Its id; a stored message that is sent again with the same one is stored once
    #[arg(long, value_name = "TEXT")]
    pub id: Option<String>,
    /// The id of the client's message that it answers
    #[arg(long, value_name = "ID")]
    pub in_reply_to: Option<String>,
    /// A header, such as trace-id=42
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::header)]
    pub header: Vec<(String, String)>,
    /// How long to wait
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "10s")]
    pub timeout: Duration,
    #[command(flatten)]
    pub api: ApiSettings,
}

#[derive(Args)]
pub struct ConsumeSettings {
    pub service: String,
    /// How each event is settled once it is printed; with none, it stays in the spool
    #[arg(long, value_parser = ["accept", "refuse", "retry", "none"], default_value = "accept")]
    pub verdict: String,
    /// Stop after this many
    #[arg(long, value_name = "N", value_parser = values::count::<u32>)]
    pub count: Option<u32>,
    #[command(flatten)]
    pub api: ApiSettings,
}

#[derive(Args)]
pub struct SpoolSettings {
    pub service: Option<String>,
    /// List its oldest dead letters
    #[arg(long, requires = "service", conflicts_with = "replay")]
    pub dead: bool,
    /// Put its dead letters back in its spool
    #[arg(long, requires = "service")]
    pub replay: bool,
    /// How many [default: 100 to list, and all to replay]
    #[arg(long, value_name = "N", value_parser = values::count::<u32>)]
    pub limit: Option<u32>,
    #[command(flatten)]
    pub api: ApiSettings,
}

#[derive(Args)]
pub struct AccountSettings {
    #[command(subcommand)]
    pub action: AccountAction,
    #[command(flatten)]
    pub api: ApiSettings,
}

#[derive(Subcommand)]
pub enum AccountAction {
    /// Make an account, or change it
    #[command(after_help = "Example: trunkline account set ana@example.com --password")]
    Set {
        /// name@domain
        identity: String,
        /// Read a password from the terminal, or from standard input
        #[arg(long)]
        password: bool,
        /// Make an access key, and print it
        #[arg(long)]
        new_key: bool,
        /// How many messages from other clients may wait for it
        #[arg(long, value_name = "N")]
        inbox_size: Option<u64>,
    },
    /// Show an account
    Show {
        /// name@domain
        identity: String,
    },
    /// Delete an account with its contacts and mail, and close its sessions
    Delete {
        /// name@domain
        identity: String,
    },
    /// List the accounts
    List,
}

#[derive(Args)]
#[command(next_help_heading = "The cluster (the key is TRUNKLINE_API_KEY)")]
pub struct ApiSettings {
    /// A router's gRPC address
    #[arg(long, global = true, value_name = "HOST:PORT", value_parser = values::host_and_port, default_value = "127.0.0.1:50051")]
    pub api: String,
    /// Use TLS, to a router whose certificate is from this authority
    #[arg(long, global = true, value_name = "FILE")]
    api_ca: Option<PathBuf>,
    /// A folder with the file api-key, if the environment lacks the key
    #[arg(long, global = true, value_name = "FOLDER")]
    secrets_dir: Option<PathBuf>,
    /// Print JSON, one object to a line
    #[arg(long, global = true)]
    pub json: bool,
}

impl ApiSettings {
    pub fn backend(&self) -> anyhow::Result<Backend> {
        backend(&self.api, &self.api_ca, &Secrets::load(self.secrets_dir.as_deref())?)
    }
}

pub fn backend(
    address: &str,
    authority: &Option<PathBuf>,
    secrets: &Secrets,
) -> anyhow::Result<Backend> {
    let key = secrets.get(SecretName::ApiKey).map(|key| key.expose());
    Ok(match read_file("--api-ca", authority)? {
        Some(pem) => Backend::with_tls(
            address,
            key,
            ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
        )?,
        None => Backend::new(address, key)?,
    })
}
