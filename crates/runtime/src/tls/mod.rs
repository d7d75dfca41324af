//! TLS 1.2 and 1.3, from PEM files that can be replaced while the server runs.

mod authority;
mod files;
mod reload;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};

pub use self::authority::{AuthorityError, make_certificates};
pub use self::files::{Identity, TlsError};
pub use self::reload::Certificates;
use self::reload::{Loaded, Reloading};
use crate::Stream;

/// Whether a server asks its clients for a certificate, and whose it accepts.
#[derive(Clone, Debug)]
pub enum ClientCertificates {
    Ignored,
    Optional(PathBuf),
    Required(PathBuf),
}

#[derive(Clone)]
pub struct Acceptor(Arc<Reloading<ServerConfig>>);

#[derive(Clone)]
pub struct Connector(Arc<Reloading<ClientConfig>>);

impl Certificates {
    /// `purpose` names it in logs and metrics, and `protocol` is its name in ALPN.
    pub fn acceptor(
        &mut self,
        purpose: &'static str,
        protocol: &'static str,
        identity: Identity,
        clients: ClientCertificates,
    ) -> Result<Acceptor, TlsError> {
        let mut paths = vec![identity.certificate.clone(), identity.key.clone()];
        if let ClientCertificates::Optional(path) | ClientCertificates::Required(path) = &clients {
            paths.push(path.clone());
        }
        let load = move || {
            let verifier = match &clients {
                ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
                ClientCertificates::Optional(path) | ClientCertificates::Required(path) => {
                    let mut verifier = WebPkiClientVerifier::builder_with_provider(
                        files::authorities(path)?.into(),
                        provider(),
                    );
                    if matches!(clients, ClientCertificates::Optional(_)) {
                        verifier = verifier.allow_unauthenticated();
                    }
                    verifier.build().map_err(|_| TlsError::NoAuthority(path.clone()))?
                }
            };
            let (chain, key, expiry) = identity.read()?;
            let builder = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect(DEFAULTS_AGREE);
            let mut config = builder
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain, key)
                .map_err(|cause| identity.unusable(cause))?;
            config.alpn_protocols = vec![protocol.into()];
            Ok(Loaded { config, expiry: Some(expiry) })
        };
        self.watch(purpose, paths, load).map(Acceptor)
    }

    /// For gRPC to servers whose certificates come from `authority`.
    pub fn connector(
        &mut self,
        purpose: &'static str,
        authority: PathBuf,
        identity: Option<Identity>,
    ) -> Result<Connector, TlsError> {
        let paths = identity
            .iter()
            .flat_map(|identity| [&identity.certificate, &identity.key])
            .chain([&authority])
            .cloned()
            .collect();
        let load = move || {
            let builder = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect(DEFAULTS_AGREE);
            let builder = builder.with_root_certificates(files::authorities(&authority)?);
            let (mut config, expiry) = match &identity {
                None => (builder.with_no_client_auth(), None),
                Some(identity) => {
                    let (chain, key, expiry) = identity.read()?;
                    (
                        builder
                            .with_client_auth_cert(chain, key)
                            .map_err(|cause| identity.unusable(cause))?,
                        Some(expiry),
                    )
                }
            };
            config.alpn_protocols = vec![b"h2".into()];
            Ok(Loaded { config, expiry })
        };
        self.watch(purpose, paths, load).map(Connector)
    }
}

impl Acceptor {
    pub async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        Ok(Stream::Tls(Box::pin(TlsAcceptor::from(self.0.current()).accept(socket)).await?.into()))
    }
}

impl Connector {
    /// `host` is the name or the IP address that the server's certificate must have.
    pub async fn connect(
        &self,
        host: &str,
        socket: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(io::Error::other)?;
        TlsConnector::from(self.0.current()).connect(name, socket).await
    }
}

/// Chooses the cryptography for libraries that take the process's default, and panic without one.
pub fn install_provider() {
    // It fails only if one is installed already.
    let _ = aws_lc_rs::default_provider().install_default();
}

fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

const DEFAULTS_AGREE: &str = "the default provider supports the default versions";
