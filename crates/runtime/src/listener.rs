//! Accepting connections: TCP, then a PROXY header if the peer is a trusted balancer, then TLS.

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use crate::tls::Acceptor;
use crate::{OutageLog, Stream, proxy};

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Acceptor>,
    balancers: Vec<IpNet>,
    accept_failures: OutageLog,
    handshake_failures: Arc<Mutex<OutageLog>>,
}

/// A connection whose handshakes are still to be done, by a task other than the one that accepts.
pub struct Accepted {
    socket: TcpStream,
    peer: IpAddr,
    is_balancer: bool,
    tls: Option<Acceptor>,
    failures: Arc<Mutex<OutageLog>>,
}

/// A connection whose client's address is known, and on which nothing costly has been done.
pub struct Identified {
    accepted: Accepted,
    pub ip: IpAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self, BindError> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            // Accepted sockets inherit it.
            socket.set_nodelay(true)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            let address = socket.local_addr()?;
            Ok(Self {
                socket,
                address,
                tls: None,
                balancers: Vec::new(),
                accept_failures: OutageLog::new(format!("accepting on {address}")),
                handshake_failures: Arc::new(
                    OutageLog::new(format!("a handshake on {address}")).into(),
                ),
            })
        };
        bind().map_err(|cause| BindError { address, cause })
    }

    pub fn with_tls(self, tls: Option<Acceptor>) -> Self {
        Self { tls, ..self }
    }

    /// Peers in these networks must send a PROXY header. No other's is read.
    pub fn behind(self, balancers: Vec<IpNet>) -> Self {
        Self { balancers, ..self }
    }

    /// The bound address, with the port filled in if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, with Nagle's algorithm off. Running out of descriptors pauses
    /// accepting: it neither ends it nor makes it spin.
    pub async fn accept(&mut self) -> Accepted {
        loop {
            match self.socket.accept().await {
                Ok((socket, peer)) => {
                    self.accept_failures.succeeded();
                    let peer = peer.ip().to_canonical();
                    let is_balancer = self.balancers.iter().any(|network| network.contains(&peer));
                    return Accepted {
                        socket,
                        peer,
                        is_balancer,
                        tls: self.tls.clone(),
                        failures: self.handshake_failures.clone(),
                    };
                }

                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.accept_failures.failed(&error);
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// The connections as tonic takes them.
    pub fn into_stream(self) -> impl futures_util::Stream<Item = Result<Stream, Infallible>> {
        stream::unfold(self, |mut listener| async { Some((listener.accept().await, listener)) })
            .map(|accepted| timeout(HANDSHAKE_TIME, accepted.establish()))
            .buffer_unordered(HANDSHAKES_AT_ONCE)
            .filter_map(|established| std::future::ready(established.ok().flatten().map(Ok)))
    }
}

impl Accepted {
    /// Both steps. The caller sets the deadline.
    pub async fn establish(self) -> Option<Stream> {
        self.identify().await?.secure().await
    }

    pub async fn identify(mut self) -> Option<Identified> {
        let mut ip = self.peer;
        if self.is_balancer {
            let header = proxy::read_header(&mut self.socket).await;
            ip = header.inspect_err(|error| log(&self.failures, ip, error)).ok()?.unwrap_or(ip);
        }
        Some(Identified { accepted: self, ip: ip.to_canonical() })
    }
}

impl Identified {
    pub async fn secure(self) -> Option<Stream> {
        let Accepted { socket, tls, failures, .. } = self.accepted;
        match tls {
            Some(tls) => Box::pin(tls.accept(socket))
                .await
                .inspect_err(|error| log(&failures, self.ip, error))
                .ok(),
            None => Some(Stream::Plain(socket)),
        }
    }

    /// Hangs up. A client that is not waiting for TLS is first given these bytes, if it can be at once.
    pub fn turn_away(self, last_words: &[u8]) {
        if let (None, Ok(mut socket)) = (&self.accepted.tls, self.accepted.socket.into_std()) {
            // Unread input would make the close a reset.
            let _ = socket.read(&mut [0; 4096]);
            let _ = socket.write(last_words);
        }
    }
}

/// A peer that merely hangs up is a health check, or has lost interest.
fn log(failures: &Mutex<OutageLog>, peer: IpAddr, error: &io::Error) {
    if !matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) {
        failures.lock().failed(&format_args!("from {peer}: {error}"));
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

/// Deep enough for a reconnect storm. The kernel caps it at `net.core.somaxconn`.
const BACKLOG: u32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const HANDSHAKES_AT_ONCE: usize = 4096;

#[cfg(test)]
mod tests {
    use super::*;

    /// Every port, for every protocol, accepts through a [`Listener`].
    #[tokio::test]
    async fn small_writes_are_not_held_back() {
        let mut listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let _client = TcpStream::connect(listener.address()).await.unwrap();
        assert!(listener.accept().await.socket.nodelay().unwrap());
    }
}
