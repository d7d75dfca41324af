//! The socket as tungstenite sees it: one frame at a time.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::tracker::{FrameTracker, TooLarge};

pub(super) struct Gate<S> {
    pub(super) socket: S,
    pub(super) tracker: FrameTracker,
    pub(super) message_limit: u32,
    /// Set whenever the socket takes bytes.
    pub(super) wrote: bool,
    /// Read from the socket and not yet passed on. Holds no memory when empty.
    unread: Bytes,
    /// Whole frames, which go out ahead of whatever tungstenite writes. Holds no memory when empty.
    pub(super) ahead: BytesMut,
}

/// How a message over the limit is reported through tungstenite.
pub(super) const TOO_LARGE: io::ErrorKind = io::ErrorKind::FileTooLarge;

impl<S: AsyncRead + Unpin> Gate<S> {
    pub(super) fn new(socket: S, unread: Bytes, message_limit: u32) -> Self {
        Self {
            socket,
            tracker: FrameTracker::default(),
            message_limit,
            wrote: false,
            unread,
            ahead: BytesMut::new(),
        }
    }

    /// Ready once there are bytes to pass on, or the stream has ended.
    pub(super) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            let mut space = [MaybeUninit::uninit(); READ_BYTES];
            let mut buf = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buf))?;
            self.unread = Bytes::copy_from_slice(buf.filled());
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Gate<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let gate = &mut *self;
        ready!(gate.poll_fill(cx))?;
        let offered = &gate.unread[..gate.unread.len().min(buf.remaining())];
        let taken =
            gate.tracker.advance(offered, gate.message_limit).map_err(|TooLarge| TOO_LARGE)?;
        buf.put_slice(&offered[..taken]);
        gate.unread.advance(taken);
        if gate.unread.is_empty() {
            gate.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> Gate<S> {
    fn poll_write_ahead(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.ahead.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.ahead))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.ahead.advance(written),
            }
            self.wrote = true;
        }
        self.ahead = BytesMut::new();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gate<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_write_ahead(cx))?;
        let written = ready!(Pin::new(&mut self.socket).poll_write(cx, buf));
        self.wrote = true;
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_write_ahead(cx))?;
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

const READ_BYTES: usize = 16 * 1024;
