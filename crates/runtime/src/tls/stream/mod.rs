//! The server's end of a TLS connection, which keeps no buffers while it is idle.
//!
//! tokio-rustls always holds 4 KiB to read into, which is two fifths of an idle connection. rustls's
//! unbuffered API leaves the buffers to its caller, and does all the rest.

#[cfg(test)]
mod tests;

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedStatus, WriteTraffic,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct TlsStream<S> {
    socket: S,
    session: UnbufferedServerConnection,
    /// The start of a record, or of a handshake message.
    partial: Vec<u8>,
    /// Decrypted, and not yet read.
    unread: Backlog,
    /// Encrypted, and not yet written.
    unsent: Backlog,
    peer_has_closed: bool,
    has_closed: bool,
    has_failed: bool,
}

/// What to encrypt once the records that have come are dealt with.
#[derive(Clone, Copy)]
enum Outgoing<'a> {
    Nothing,
    Data(&'a [u8]),
    Close,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream<S> {
    pub(super) fn new(socket: S, config: Arc<ServerConfig>) -> io::Result<Self> {
        Ok(Self {
            socket,
            session: UnbufferedServerConnection::new(config).map_err(invalid)?,
            partial: Vec::new(),
            unread: Backlog::default(),
            unsent: Backlog::default(),
            peer_has_closed: false,
            has_closed: false,
            has_failed: false,
        })
    }

    pub(crate) fn client_chain(&self) -> Option<&[CertificateDer<'static>]> {
        self.session.peer_certificates()
    }

    pub(super) fn poll_handshake(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_send(cx))?;
            if !self.session.is_handshaking() {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_receive(cx))?;
        }
    }

    /// Reads from the socket once, and deals with the records that are then whole.
    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check()?;
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut buf = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buf))?;
        if buf.filled().is_empty() || self.peer_has_closed {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.partial.extend_from_slice(buf.filled());
        let processed = self.process(Outgoing::Nothing);
        // This may be the alert that tells the peer what it did wrong. A socket's error comes again.
        let _ = self.poll_send(cx);
        Poll::Ready(processed)
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.rest().is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, self.unsent.rest()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.unsent.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn check(&self) -> io::Result<()> {
        if self.has_failed { Err(invalid("the TLS session has failed")) } else { Ok(()) }
    }

    fn process(&mut self, outgoing: Outgoing<'_>) -> io::Result<()> {
        self.check()?;
        let mut result = Ok(false);
        while let Ok(false) = result {
            result = self.step(outgoing);
        }
        if result.is_ok() && self.partial.len() > MAX_PARTIAL_BYTES {
            result = Err(invalid("a TLS handshake message is too long"));
        }
        self.has_failed = result.is_err();
        // rustls has queued an alert that says why.
        while self.has_failed && self.session.wants_write() {
            if self.step(Outgoing::Nothing).is_err() {
                break;
            }
        }
        if self.partial.is_empty() {
            self.partial = Vec::new();
        }
        result.map(drop)
    }

    /// Returns whether nothing more can be done until more is received.
    fn step(&mut self, outgoing: Outgoing<'_>) -> io::Result<bool> {
        let UnbufferedStatus { mut discard, state } =
            self.session.process_tls_records(&mut self.partial);
        let is_done = state.map_err(invalid).and_then(|state| match (state, outgoing) {
            (ConnectionState::ReadTraffic(mut traffic), _) => {
                while let Some(record) = traffic.next_record().transpose().map_err(invalid)? {
                    discard += record.discard;
                    self.unread.bytes.extend_from_slice(record.payload);
                }
                Ok(false)
            }
            (ConnectionState::EncodeTlsData(record), _) => {
                self.unsent.encode(record).map(|()| false).map_err(invalid)
            }
            (ConnectionState::TransmitTlsData(transmit), _) => {
                // All that is encrypted later queues behind it.
                transmit.done();
                Ok(false)
            }
            (ConnectionState::PeerClosed, _) => {
                self.peer_has_closed = true;
                Ok(false)
            }
            (ConnectionState::WriteTraffic(traffic), _) => {
                self.unsent.encrypt(traffic, outgoing).map(|()| true).map_err(invalid)
            }
            (_, Outgoing::Data(_)) => Err(io::ErrorKind::BrokenPipe.into()),
            (_, Outgoing::Nothing | Outgoing::Close) => Ok(true),
        });
        self.partial.drain(..discard.min(self.partial.len()));
        is_done
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.rest().is_empty() && !self.peer_has_closed {
            let received = ready!(self.poll_receive(cx));
            // What came ahead of a fault is still good. The next read fails.
            if self.unread.rest().is_empty() {
                received?;
            }
        }
        let length = self.unread.rest().len().min(buf.remaining());
        buf.put_slice(&self.unread.rest()[..length]);
        self.unread.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(cx))?;
        let taken = &buf[..buf.len().min(WRITE_BYTES)];
        self.process(Outgoing::Data(taken))?;
        // What the socket does not take now goes with the next write, or the flush.
        let _ = self.poll_send(cx)?;
        Poll::Ready(Ok(taken.len()))
    }

    /// The pieces share their records, and one write.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(cx))?;
        let mut joined = Vec::new();
        for buf in bufs {
            joined.extend_from_slice(&buf[..buf.len().min(WRITE_BYTES - joined.len())]);
        }
        self.poll_write(cx, &joined)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !std::mem::replace(&mut self.has_closed, true) && !self.has_failed {
            self.process(Outgoing::Close)?;
        }
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

/// Bytes that are added at one end and taken from the other. It holds no memory when empty.
#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    taken: usize,
}

impl Backlog {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.taken..]
    }

    fn advance(&mut self, count: usize) {
        self.taken += count;
        if self.taken == self.bytes.len() {
            *self = Self::default();
        }
    }

    fn encode(
        &mut self,
        mut record: EncodeTlsData<'_, ServerConnectionData>,
    ) -> Result<(), EncodeError> {
        match record.encode(&mut []) {
            Err(EncodeError::InsufficientSize(size)) => {
                self.append(size.required_size, |room| record.encode(room))
            }
            other => other.map(drop),
        }
    }

    fn encrypt(
        &mut self,
        mut traffic: WriteTraffic<'_, ServerConnectionData>,
        outgoing: Outgoing<'_>,
    ) -> Result<(), EncryptError> {
        let mut encrypt = |room: &mut [u8]| match outgoing {
            Outgoing::Nothing => Ok(0),
            Outgoing::Data(data) => traffic.encrypt(data, room),
            Outgoing::Close => traffic.queue_close_notify(room),
        };
        match encrypt(&mut []) {
            Err(EncryptError::InsufficientSize(size)) => self.append(size.required_size, encrypt),
            other => other.map(drop),
        }
    }

    fn append<E>(
        &mut self,
        room: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<(), E> {
        let end = self.bytes.len();
        self.bytes.resize(end + room, 0);
        let filled = fill(&mut self.bytes[end..]);
        self.bytes.truncate(end + filled.as_ref().unwrap_or(&0));
        filled.map(drop)
    }
}

fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

/// The largest record fits.
const READ_BYTES: usize = 20 * 1024;
/// One record, so that a slow reader's progress shows.
const WRITE_BYTES: usize = 16 * 1024;
/// rustls's own limit on a handshake message, and a record more.
const MAX_PARTIAL_BYTES: usize = 64 * 1024 + READ_BYTES;
