//! TLS 1.2 and 1.3, from PEM files that can be replaced while the server runs.

mod authority;
mod files;
mod reload;
mod stream;

use std::future::poll_fn;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime};

use futures_util::{pending, poll};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};
use tokio::task::yield_now;
use tokio_rustls::{TlsConnector, client};
use trunkline_model::Scheme;

pub use self::authority::{AuthorityError, make_certificates};
pub use self::files::{Identity, TlsError};
pub use self::reload::Certificates;
use self::reload::{Loaded, Reloading};
pub use self::stream::TlsStream;
use crate::Stream;

/// Which clients' certificates a server accepts.
#[derive(Clone, Debug)]
pub struct ClientCertificates {
    /// Each with the one realm that it is for, if any. A realm that has its own accepts no other's.
    pub authorities: Vec<(Option<Scheme>, PathBuf)>,
    pub revocation_lists: Option<PathBuf>,
    /// Whether a client must show one.
    pub required: bool,
}

#[derive(Clone)]
pub struct Acceptor {
    current: Arc<Reloading<Server>>,
    turns: Arc<Semaphore>,
}

type Verifier = Arc<dyn ClientCertVerifier>;

struct Server {
    config: Arc<ServerConfig>,
    verifier: Verifier,
    /// Empty if one authority serves all.
    realms: Vec<(Option<Scheme>, Verifier)>,
}

#[derive(Clone)]
pub struct Connector(Arc<Reloading<ClientConfig>>);

impl Certificates {
    /// `purpose` names it in logs and metrics, and `protocol` is its name in ALPN.
    pub fn acceptor(
        &mut self,
        purpose: &'static str,
        protocol: &'static str,
        identity: Identity,
        clients: Option<ClientCertificates>,
    ) -> Result<Acceptor, TlsError> {
        let mut paths = vec![identity.certificate.clone(), identity.key.clone()];
        paths.extend(
            clients
                .iter()
                .flat_map(|clients| {
                    clients
                        .revocation_lists
                        .iter()
                        .chain(clients.authorities.iter().map(|(_, path)| path))
                })
                .cloned(),
        );
        let load = move || {
            let (verifier, realms) = match &clients {
                Some(clients) => (clients.verifier(&clients.authorities)?, clients.realms()?),
                None => (WebPkiClientVerifier::no_client_auth(), Vec::new()),
            };
            let (chain, key, expiry) = identity.read()?;
            let builder = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect(DEFAULTS_AGREE);
            let mut config = builder
                .with_client_cert_verifier(verifier.clone())
                .with_single_cert(chain, key)
                .map_err(|cause| identity.unusable(cause))?;
            config.alpn_protocols = vec![protocol.into()];
            Ok(Loaded {
                config: Server { config: config.into(), verifier, realms },
                expiry: Some(expiry),
            })
        };
        let turns = Arc::new(Semaphore::new(
            4 * std::thread::available_parallelism().map_or(1, usize::from),
        ));
        Ok(Acceptor { current: self.watch(purpose, paths, load)?, turns })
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

impl ClientCertificates {
    fn realms(&self) -> Result<Vec<(Option<Scheme>, Verifier)>, TlsError> {
        let has_realms = self.authorities.iter().any(|(realm, _)| realm.is_some());
        let each = self.authorities.chunks(1).filter(|_| has_realms);
        each.map(|one| Ok((one[0].0, self.verifier(one)?))).collect()
    }

    fn verifier(&self, authorities: &[(Option<Scheme>, PathBuf)]) -> Result<Verifier, TlsError> {
        let mut roots = RootCertStore::empty();
        for (_, path) in authorities {
            roots.extend(files::authorities(path)?.roots);
        }
        let mut builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
        if !self.required {
            builder = builder.allow_unauthenticated();
        }
        let Some(path) = &self.revocation_lists else {
            return builder.build().map_err(|_| {
                TlsError::NoAuthority(authorities.iter().map(|(_, path)| path).collect())
            });
        };
        // An authority that has no list here has revoked nothing.
        let builder =
            builder.with_crls(files::revocation_lists(path)?).allow_unknown_revocation_status();
        builder.build().map_err(|cause| TlsError::Unreadable {
            what: "revocation list",
            path: path.clone(),
            cause: cause.to_string(),
        })
    }
}

impl Acceptor {
    /// Each step of a handshake waits for a turn, so that a storm of them cannot fill the queue of
    /// tasks ahead of established clients. A handshake that is waiting for its peer holds no turn.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        let mut stream = Box::new(TlsStream::new(socket, self.current.current().config.clone())?);
        loop {
            let turn = self.turns.acquire().await;
            yield_now().await;
            if let Poll::Ready(result) = poll!(poll_fn(|cx| stream.poll_handshake(cx))) {
                return result.map(|()| Stream::Tls(stream));
            }
            drop(turn);
            pending!();
        }
    }

    /// The common name in the client's certificate, and when that became valid, if its authority is this
    /// realm's.
    pub fn client_certificate(
        &self,
        stream: &Stream,
        realm: Scheme,
    ) -> Option<(String, SystemTime)> {
        let (server, (leaf, intermediates)) =
            (self.current.current(), stream.client_chain()?.split_first()?);
        if !server.realms.is_empty() {
            let named = |wanted| server.realms.iter().find(|(realm, _)| *realm == wanted);
            let (_, verifier) = named(Some(realm)).or_else(|| named(None))?;
            verifier.verify_client_cert(leaf, intermediates, UnixTime::now()).ok()?;
        }
        let (_, leaf) = x509_parser::parse_x509_certificate(leaf).ok()?;
        // With several, it is not clear whom the authority vouched for.
        let [name] = leaf.subject().iter_common_name().collect::<Vec<_>>()[..] else { return None };
        Some((name.as_str().ok()?.to_owned(), leaf.validity().not_before.to_datetime().into()))
    }

    /// Whether the client's certificate has been revoked, or its authority withdrawn, since its handshake.
    pub fn has_disowned(&self, stream: &Stream) -> bool {
        let Some((leaf, intermediates)) = stream.client_chain().and_then(<[_]>::split_first) else {
            return false;
        };
        // Expiry is checked first, and would hide a revocation.
        let last_second = x509_parser::parse_x509_certificate(leaf)
            .map_or(u64::MAX, |(_, leaf)| leaf.validity().not_after.timestamp().unsigned_abs());
        let at = UnixTime::since_unix_epoch(Duration::from_secs(
            UnixTime::now().as_secs().min(last_second),
        ));
        let verdict = self.current.current().verifier.verify_client_cert(leaf, intermediates, at);
        matches!(
            verdict,
            Err(rustls::Error::InvalidCertificate(
                CertificateError::Revoked | CertificateError::UnknownIssuer
            ))
        )
    }

    /// Changes on each reload, to the time of it.
    pub fn reloads(&self) -> watch::Receiver<Option<Instant>> {
        self.current.reloaded_at.subscribe()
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

/// For a client that trusts this authority alone.
pub fn client_config(authority: &Path) -> Result<Arc<ClientConfig>, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(DEFAULTS_AGREE);
    Ok(builder.with_root_certificates(files::authorities(authority)?).with_no_client_auth().into())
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
