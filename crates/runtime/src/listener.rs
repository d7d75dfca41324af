//! Accepting TCP connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::OutageLog;

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    failures: OutageLog,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self, BindError> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok(Self {
                address: socket.local_addr()?,
                socket,
                failures: OutageLog::new("accepting connections"),
            })
        };
        bind().map_err(|cause| BindError { address, cause })
    }

    /// The bound address, with the port filled in if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, with Nagle's algorithm off. Running out of descriptors pauses
    /// accepting: it neither ends it nor makes it spin.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) if stream.set_nodelay(true).is_ok() => {
                    self.failures.succeeded();
                    return (stream, peer);
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.failures.failed(&error);
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// The connections as tonic takes them.
    pub fn into_stream(self) -> impl Stream<Item = io::Result<TcpStream>> {
        stream::unfold(self, |mut listener| async {
            Some((Ok(listener.accept().await.0), listener))
        })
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
