use std::future::poll_fn;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio_rustls::{TlsConnector, client};

use super::*;
use crate::tls::provider;

type Server = TlsStream<DuplexStream>;
type Client = client::TlsStream<DuplexStream>;

/// A server, the other end of a pipe that holds so many bytes, and the roots that trust the server.
fn listen(pipe_bytes: usize) -> (Server, DuplexStream, RootCertStore) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into());
    let ((near, far), mut roots) = (duplex(pipe_bytes), RootCertStore::empty());
    roots.add(made.cert.der().clone()).unwrap();
    (TlsStream::new(near, config.unwrap().into()).unwrap(), far, roots)
}

/// The client cuts what it sends, its handshake too, into records of at most `record_bytes`.
async fn connect(
    version: &'static SupportedProtocolVersion,
    pipe_bytes: usize,
    record_bytes: Option<usize>,
) -> (Server, Client) {
    let (mut server, pipe, roots) = listen(pipe_bytes);
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.max_fragment_size = record_bytes;
    let client = async {
        let connector = TlsConnector::from(Arc::new(config));
        let mut client = connector.connect("localhost".try_into().unwrap(), pipe).await.unwrap();
        // The session tickets come ahead of it.
        client.read_u8().await.unwrap();
        client
    };
    let accept = async {
        poll_fn(|cx| server.poll_handshake(cx)).await.unwrap();
        send(&mut server, &[0]).await;
    };
    let (client, ()) = tokio::join!(client, accept);
    (server, client)
}

async fn send(from: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) {
    from.write_all(bytes).await.unwrap();
    from.flush().await.unwrap();
}

async fn carry(
    from: &mut (impl AsyncWrite + Unpin),
    to: &mut (impl AsyncRead + Unpin),
    size: usize,
) {
    let (sent, mut received): (Vec<_>, _) =
        ((0..size).map(|at| (at % 251) as u8).collect(), vec![0; size]);
    tokio::join!(send(from, &sent), to.read_exact(&mut received)).1.unwrap();
    assert!(sent == received);
}

#[tokio::test]
async fn bytes_cross_however_they_are_cut_and_leave_no_buffer_behind() {
    for version in [&TLS12, &TLS13] {
        for (pipe_bytes, record_bytes) in [(7, Some(32)), (1000, None), (1 << 20, Some(100))] {
            let (mut server, mut client) = connect(version, pipe_bytes, record_bytes).await;
            for size in [1, WRITE_BYTES, 4 * WRITE_BYTES + 1] {
                carry(&mut client, &mut server, size).await;
                carry(&mut server, &mut client, size).await;
            }
            let held = [&server.partial, &server.unread.bytes, &server.unsent.bytes];
            assert_eq!(held.map(Vec::capacity), [0; 3]);
        }
    }
}

#[tokio::test]
async fn a_client_can_change_its_keys() {
    let (mut server, mut client) = connect(&TLS13, 4096, None).await;
    for _ in 0..3 {
        client.get_mut().1.refresh_traffic_keys().unwrap();
        carry(&mut client, &mut server, 100).await;
        carry(&mut server, &mut client, 100).await;
    }
}

#[tokio::test]
async fn a_close_is_told_from_a_cut() {
    let (mut server, mut client) = connect(&TLS13, 4096, None).await;
    client.shutdown().await.unwrap();
    assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
    carry(&mut server, &mut client, 100).await;
    server.shutdown().await.unwrap();
    assert_eq!(client.read(&mut [0]).await.unwrap(), 0);

    let (mut server, _) = connect(&TLS13, 4096, None).await;
    assert_eq!(server.read(&mut [0]).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
}

#[tokio::test]
async fn a_forged_record_ends_the_session_with_an_alert() {
    let (mut server, mut client) = connect(&TLS13, 4096, None).await;
    send(&mut client, &[7]).await;
    send(client.get_mut().0, &[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).await;
    assert_eq!(server.read_u8().await.unwrap(), 7);
    assert_eq!(server.read(&mut [0]).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
    assert!(server.write(b"more").await.is_err());
    let told = client.read(&mut [0]).await.unwrap_err().to_string();
    assert!(told.contains("BadRecordMac"), "{told}");
}

#[tokio::test]
async fn a_handshake_in_endless_crumbs_is_refused() {
    let (mut server, mut pipe, _) = listen(1 << 20);
    let hello = [1, 0, 0xff, 0xff].into_iter().chain([0; 20_000]);
    send(&mut pipe, &hello.flat_map(|byte| [22, 3, 1, 0, 1, byte]).collect::<Vec<_>>()).await;
    let refusal = poll_fn(|cx| server.poll_handshake(cx)).await.unwrap_err();
    assert_eq!(refusal.kind(), io::ErrorKind::InvalidData);
}
