//! The flags for TLS, and what they add up to.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use trunkline_model::Scheme;
use trunkline_runtime::tls::{Acceptor, Certificates, ClientCertificates, Connector, Identity};

use super::values;

#[derive(Args)]
#[command(next_help_heading = "TLS (files are PEM, and are read again when they change)")]
pub struct ClientTls {
    /// Where clients connect with TLS
    #[arg(long, value_name = "ADDR", value_parser = values::listen)]
    pub tls_listen: Option<SocketAddr>,
    /// The certificate chain for --tls-listen and --lime-listen
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The authority of any certificates that clients show
    #[arg(long, value_name = "FILE")]
    client_ca: Option<PathBuf>,
    /// The same, for Cthun and PCP alone
    #[arg(long, value_name = "FILE")]
    pcp_ca: Option<PathBuf>,
    /// The same, for LIME alone
    #[arg(long, value_name = "FILE")]
    lime_ca: Option<PathBuf>,
    /// Their revocation lists; a client whose certificate is added to one is closed
    #[arg(long, value_name = "FILE")]
    client_crl: Option<PathBuf>,
    /// Refuse a TLS client that shows none
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true", action = clap::ArgAction::Set)]
    pub require_client_cert: bool,
}

#[derive(Args)]
#[command(next_help_heading = "TLS (files are PEM, and are read again when they change)")]
pub struct RouterTls {
    /// Serve the API with TLS, and this certificate chain
    #[arg(long, value_name = "FILE")]
    grpc_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    grpc_key: Option<PathBuf>,
    /// Also require of backends a certificate from this authority
    #[arg(long, value_name = "FILE")]
    grpc_client_ca: Option<PathBuf>,
    /// Serve links with TLS, and this certificate chain
    #[arg(long, value_name = "FILE")]
    link_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    link_key: Option<PathBuf>,
    /// Also require of nodes a certificate from this authority
    #[arg(long, value_name = "FILE")]
    link_client_ca: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "TLS (files are PEM, and are read again when they change)")]
pub struct LinkTls {
    /// Link with TLS, to routers whose certificates are from this authority
    #[arg(long, value_name = "FILE")]
    link_ca: Option<PathBuf>,
    /// A certificate chain to show to routers
    #[arg(long, value_name = "FILE")]
    link_client_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    link_client_key: Option<PathBuf>,
}

impl ClientTls {
    pub fn acceptor(
        &self,
        certificates: &mut Certificates,
        has_lime_listener: bool,
    ) -> Result<Option<Acceptor>> {
        let given = [
            (None, &self.client_ca),
            (Some(Scheme::Pcp), &self.pcp_ca),
            (Some(Scheme::Lime), &self.lime_ca),
        ];
        let authorities: Vec<_> =
            given.into_iter().filter_map(|(realm, path)| Some((realm, path.clone()?))).collect();
        if authorities.is_empty() && (self.require_client_cert || self.client_crl.is_some()) {
            bail!("--require-client-cert and --client-crl need --client-ca");
        }
        let (revocation_lists, required) = (self.client_crl.clone(), self.require_client_cert);
        let clients = (!authorities.is_empty()).then_some(ClientCertificates {
            authorities,
            revocation_lists,
            required,
        });
        match identity("--tls", &self.tls_cert, &self.tls_key)? {
            None if self.tls_listen.is_none() && clients.is_none() => Ok(None),
            _ if self.tls_listen.is_none() && !has_lime_listener => {
                bail!("--tls-cert, --tls-key and --client-ca need --tls-listen or --lime-listen")
            }
            None => bail!("--tls-listen and --client-ca need --tls-cert and --tls-key"),
            Some(identity) => {
                let acceptor = certificates.acceptor("client", "http/1.1", identity, clients);
                acceptor.map(Some).context("--tls-cert, --tls-key, --client-ca or --client-crl")
            }
        }
    }
}

impl RouterTls {
    /// For the API, and for links.
    pub fn acceptors(
        &self,
        certificates: &mut Certificates,
    ) -> Result<(Option<Acceptor>, Option<Acceptor>)> {
        let mut acceptor = |purpose, certificate, key, authority: &Option<PathBuf>| {
            let flags = format!("--{purpose}");
            let Some(identity) = identity(&flags, certificate, key)? else {
                return if authority.is_none() {
                    Ok(None)
                } else {
                    bail!("{flags}-client-ca needs {flags}-cert and {flags}-key")
                };
            };
            let clients = authority.clone().map(|authority| ClientCertificates {
                authorities: vec![(None, authority)],
                revocation_lists: None,
                required: true,
            });
            let acceptor = certificates.acceptor(purpose, "h2", identity, clients);
            acceptor
                .map(Some)
                .with_context(|| format!("{flags}-cert, {flags}-key or {flags}-client-ca"))
        };
        let api = acceptor("grpc", &self.grpc_cert, &self.grpc_key, &self.grpc_client_ca)?;
        Ok((api, acceptor("link", &self.link_cert, &self.link_key, &self.link_client_ca)?))
    }
}

impl LinkTls {
    pub fn connector(&self, certificates: &mut Certificates) -> Result<Option<Connector>> {
        match (
            self.link_ca.clone(),
            identity("--link-client", &self.link_client_cert, &self.link_client_key)?,
        ) {
            (None, None) => Ok(None),
            (None, Some(_)) => bail!("--link-client-cert needs --link-ca"),
            (Some(authority), identity) => certificates
                .connector("link", authority, identity)
                .map(Some)
                .context("--link-ca, --link-client-cert or --link-client-key"),
        }
    }
}

fn identity(
    flags: &str,
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<Identity>> {
    match (certificate.clone(), key.clone()) {
        (Some(certificate), Some(key)) => Ok(Some(Identity { certificate, key })),
        (None, None) => Ok(None),
        _ => bail!("{flags}-cert and {flags}-key go together"),
    }
}
