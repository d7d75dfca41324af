//! The flags of the subcommands that neither serve nor call the API.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::values;

#[derive(Args)]
pub struct ListenSettings {
    /// Where clients connect
    #[arg(default_value = "ws://127.0.0.1:8080/channel")]
    pub url: String,
    /// Keep the credentials in this file, to be the same device each time
    #[arg(long, value_name = "FILE")]
    pub store: Option<PathBuf>,
    /// Subscribe to this topic too
    #[arg(long, value_name = "NAME")]
    pub topic: Vec<String>,
    /// Answer each call with this [default: the call's own body]
    #[arg(long, value_name = "BODY")]
    pub reply: Option<String>,
    /// Stop after this many messages
    #[arg(long, value_name = "N", value_parser = values::count::<u64>)]
    pub count: Option<u64>,
    /// For wss://, the authority of the server's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// Print JSON, one object to a line
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct TokenSettings {
    /// For LIME, name@domain
    pub user: String,
    /// How long it is good for
    #[arg(long = "for", value_name = "TIME", value_parser = values::seconds, default_value = "1h")]
    pub life: Duration,
    /// Its `iss`
    #[arg(long, value_name = "TEXT")]
    pub jwt_issuer: Option<String>,
    /// Its `aud`
    #[arg(long, value_name = "TEXT")]
    pub jwt_audience: Option<String>,
    /// A folder with the file jwt-secret, if the environment lacks the secret
    #[arg(long, value_name = "FOLDER")]
    pub secrets_dir: Option<PathBuf>,
}

#[derive(Args)]
pub struct SecretsSettings {
    /// Where they are kept
    #[arg(default_value = "secrets")]
    pub folder: PathBuf,
}

#[derive(Args)]
pub struct CertsSettings {
    /// Where they are kept; what is there already, and has not expired, stays
    #[arg(default_value = "certs")]
    pub folder: PathBuf,
    /// A name or IP address for the server's certificate, besides localhost and router
    #[arg(long, value_name = "HOST", value_parser = values::host, value_delimiter = ',')]
    pub host: Vec<String>,
    /// The common name of a client's certificate, which also names its files
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "client")]
    pub client: Vec<String>,
}

#[derive(Args)]
pub struct HealthSettings {
    /// The server's admin address
    #[arg(long, value_name = "ADDR", value_parser = values::listen, default_value = "127.0.0.1:9090")]
    pub admin_listen: SocketAddr,
}
