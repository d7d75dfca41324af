//! The client's side of TLS.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
pub use tokio_rustls::rustls::ClientConfig as TlsClient;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{RootCertStore, SupportedProtocolVersion, crypto};

use super::soon;

/// `identity` is a certificate and its key, in one PEM text.
pub fn tls_client(
    version: &'static SupportedProtocolVersion,
    authority: &str,
    identity: Option<&str>,
) -> Arc<TlsClient> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.as_bytes()).unwrap()).unwrap();
    let builder = TlsClient::builder_with_provider(crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
    Arc::new(match identity.map(str::as_bytes) {
        Some(pem) => builder
            .with_client_auth_cert(
                vec![CertificateDer::from_pem_slice(pem).unwrap()],
                PrivateKeyDer::from_pem_slice(pem).unwrap(),
            )
            .unwrap(),
        None => builder.with_no_client_auth(),
    })
}

pub async fn secure(
    stream: TcpStream,
    client: &Arc<TlsClient>,
) -> io::Result<TlsStream<TcpStream>> {
    soon(TlsConnector::from(client.clone()).connect("localhost".try_into().unwrap(), stream)).await
}
