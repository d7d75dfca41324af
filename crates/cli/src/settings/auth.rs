//! The flags for clients' tokens, and for the protocols that have them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ArgAction, Args};
use trunkline_node::{AuthConfig, Authenticator};
use trunkline_runtime::Secret;

use super::values;

#[derive(Args)]
#[command(next_help_heading = "Tokens (HS256 needs only TRUNKLINE_JWT_SECRET)")]
pub struct Tokens {
    /// Accept RS256 and ES256 JWTs that are signed by a key in this set
    #[arg(long, value_name = "URL")]
    jwks_url: Option<String>,
    /// The `iss` that a JWT must have
    #[arg(long, value_name = "TEXT")]
    jwt_issuer: Option<String>,
    /// The `aud` that a JWT must have
    #[arg(long, value_name = "TEXT")]
    jwt_audience: Option<String>,
    /// The same, for LIME alone
    #[arg(long, value_name = "TEXT")]
    lime_audience: Option<String>,
    /// The same, for MatsSocket alone
    #[arg(long, value_name = "TEXT")]
    mats_audience: Option<String>,
    /// Ask this service whose a token is
    #[arg(long, value_name = "URL")]
    auth_hook: Option<String>,
    /// The authority of the hook's and the key set's certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    auth_ca: Option<PathBuf>,
    /// How long the hook or the key set has to answer
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "3s")]
    auth_time: Duration,
    /// The most calls to the hook at a time
    #[arg(long, value_name = "N", value_parser = values::count::<u16>, default_value = "64")]
    auth_concurrency: u16,
    /// Show the hook a MatsSocket client's cookies too; needs --allow-origin
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true", action = ArgAction::Set)]
    pub auth_cookies: bool,
    /// Refuse a browser's page from any other origin, such as https://shop.example.com
    #[arg(long, value_name = "ORIGIN", value_parser = values::origin, value_delimiter = ',')]
    pub allow_origin: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "LIME")]
pub struct Lime {
    /// The domain of LIME's clients
    #[arg(long, value_name = "DOMAIN", value_parser = values::host, default_value = "localhost")]
    pub lime_domain: String,
    /// Where LIME's clients connect by TCP; with --tls-cert they can upgrade to TLS
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub lime_listen: Option<SocketAddr>,
    /// Let anyone in, under a name that the server gives
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true", action = ArgAction::Set)]
    pub allow_guests: bool,
    /// Accept passwords on plain connections, because a proxy in front has done the TLS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true", action = ArgAction::Set)]
    pub tls_ends_upstream: bool,
    /// How long a LIME client may be silent; it is pinged half way
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "5m")]
    pub lime_idle_time: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "MatsSocket")]
pub struct Mats {
    /// How long a MatsSocket client may be silent; it is pinged half way
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "75s")]
    pub mats_idle_time: Duration,
    /// How long a draft client's request may go unanswered
    #[arg(long, value_name = "TIME", value_parser = values::period, default_value = "45s")]
    pub mats_request_time: Duration,
}

impl Tokens {
    pub fn authenticator(&self, jwt_secret: Option<Secret>) -> Result<Authenticator> {
        ensure!(!self.auth_cookies || self.auth_hook.is_some(), "--auth-cookies needs --auth-hook");
        ensure!(
            !self.auth_cookies || !self.allow_origin.is_empty(),
            "--auth-cookies needs --allow-origin, or any site could connect as its visitor"
        );
        let audience = |own: &Option<String>| own.clone().or(self.jwt_audience.clone());
        let config = AuthConfig {
            jwt_secret,
            jwks_url: self.jwks_url.clone(),
            issuer: self.jwt_issuer.clone(),
            lime_audience: audience(&self.lime_audience),
            mats_audience: audience(&self.mats_audience),
            hook_url: self.auth_hook.clone(),
            authority: super::read_file("--auth-ca", &self.auth_ca)?,
            time: self.auth_time,
            concurrency: self.auth_concurrency.into(),
        };
        Authenticator::new(config).context("--auth-hook, --jwks-url or --auth-ca")
    }
}
