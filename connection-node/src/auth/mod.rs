//! Checking clients' tokens and passwords.
//!
//! A token is a JWT, or whatever the operator's hook accepts. With both, a JWT that fails here is
//! offered to the hook.

mod hook;
mod jwks;
mod jwt;
mod passwords;

use std::net::IpAddr;
use std::time::Duration;

use axum::http::HeaderValue;
use reqwest::{Certificate, Client, Response, Url};
use trunkline_model::Scheme;
use trunkline_protocols::{Grant, TokenRefusal};
use trunkline_runtime::Secret;

use self::hook::Hook;
use self::jwt::Jwt;
pub(crate) use self::passwords::{Guard, Verdict};

#[derive(Default)]
pub struct AuthConfig {
    pub jwt_secret: Option<Secret>,
    pub jwks_url: Option<String>,
    pub issuer: Option<String>,
    pub lime_audience: Option<String>,
    pub mats_audience: Option<String>,
    pub hook_url: Option<String>,
    /// The authority of the hook's and the key set's certificates, in PEM, if not the system's.
    pub authority: Option<Vec<u8>>,
    /// How long either has to answer.
    pub time: Duration,
    /// The most calls to the hook at a time.
    pub concurrency: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum AuthError {
    #[error("expected an http:// or https:// URL for the hook and the key set")]
    Url,
    #[error("cannot make an HTTP client (without the system's certificates, give --auth-ca): {0}")]
    Client(#[from] reqwest::Error),
}

pub struct Authenticator {
    jwt: Option<Jwt>,
    hook: Option<Hook>,
}

/// A token, and what else is known of whoever shows it.
pub(crate) struct Showing<'a> {
    pub(crate) realm: Scheme,
    pub(crate) token: &'a str,
    pub(crate) ip: IpAddr,
    pub(crate) origin: Option<&'a str>,
    pub(crate) cookie: Option<&'a str>,
    pub(crate) is_preconnect: bool,
}

impl Authenticator {
    pub fn new(config: AuthConfig) -> Result<Self, AuthError> {
        let endpoint =
            |url: &Option<String>| url.as_ref().map(|url| Endpoint::new(url, &config)).transpose();
        let (keys, hook) = (endpoint(&config.jwks_url)?, endpoint(&config.hook_url)?);
        Ok(Self {
            hook: hook.map(|endpoint| Hook::new(endpoint, config.concurrency)),
            jwt: Jwt::new(config, keys),
        })
    }

    pub(crate) fn takes_tokens(&self) -> bool {
        self.jwt.is_some() || self.hook.is_some()
    }

    /// A grant comes with any cookies that the hook would set.
    pub(crate) async fn check(
        &self,
        showing: &Showing<'_>,
    ) -> Result<(Grant, Vec<HeaderValue>), TokenRefusal> {
        let refusal = match &self.jwt {
            _ if showing.token.is_empty() && showing.cookie.is_none() => {
                return Err(TokenRefusal::Missing);
            }
            Some(jwt) => match jwt.check(showing.token, showing.realm).await {
                Ok(grant) => return Ok((grant, Vec::new())),
                Err(refusal) => refusal,
            },
            None => TokenRefusal::Invalid,
        };
        match (&self.hook, refusal) {
            (Some(hook), TokenRefusal::Invalid) => hook.check(showing).await,
            _ => Err(refusal),
        }
    }
}

/// One of the operator's own services.
struct Endpoint {
    client: Client,
    url: Url,
    time: Duration,
}

impl Endpoint {
    fn new(url: &str, config: &AuthConfig) -> Result<Self, AuthError> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()))
            .ok_or(AuthError::Url)?;
        // A redirect would take a client's token somewhere that the operator never named.
        let mut builder = Client::builder()
            .timeout(config.time)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy();
        if config.authority.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(Certificate::from_pem_bundle(
                config.authority.as_deref().unwrap_or_default(),
            )?);
        }
        Ok(Self { client: builder.build()?, url, time: config.time })
    }
}

/// The error never has the URL, which may hold a password.
async fn read_json<T: serde::de::DeserializeOwned>(mut response: Response) -> Result<T, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > RESPONSE_BYTES {
            return Err(format!("the response is over {RESPONSE_BYTES} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&body)
        .map_err(|error| format!("the response is not as expected, at column {}", error.column()))
}

fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

const RESPONSE_BYTES: usize = 1024 * 1024;
