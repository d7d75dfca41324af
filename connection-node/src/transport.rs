//! What the driver needs of a socket, whether it carries WebSocket frames or LIME's bare JSON.

use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::tungstenite::Message;
use trunkline_protocols::{Close, End, Frame};

pub(crate) trait Transport: Send + Unpin + 'static {
    type Socket: AsyncRead + AsyncWrite + Send + Unpin;

    fn socket(&mut self) -> &mut Self::Socket;

    /// Applies from the next frame on.
    fn set_message_limit(&mut self, bytes: usize);

    fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Ending>>;

    /// Buffers a frame for the next flush.
    fn queue_frame(&mut self, frame: Frame) -> Result<(), Ending>;

    /// Likewise a ping, if the transport has them.
    fn ping(&mut self, payload: Bytes) -> Result<(), Ending>;

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ending>>;

    /// Bytes queued since the last finished flush.
    fn unflushed(&self) -> usize;

    /// Whether the socket has taken any bytes since this was last asked.
    fn take_progress(&mut self) -> bool;

    /// Drops the buffers, if that is safe.
    fn park(&mut self);

    /// Writes all that is queued, and any close frame: with this code and reason, or the reply to the
    /// client's own.
    fn say_goodbye(
        &mut self,
        close: Option<(u16, &str)>,
    ) -> impl Future<Output = Result<(), Ending>> + Send;

    /// Waits for the client to hang up: closing a socket that has unread input resets it, and the
    /// client might never see why. The caller sets the deadline.
    fn linger(&mut self) -> impl Future<Output = ()> + Send {
        async {
            if self.socket().shutdown().await.is_ok() {
                let _ = io::copy(self.socket(), &mut io::sink()).await;
            }
        }
    }
}

/// How a connection ends.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// With its close code.
    ClientClosed(u16),
    /// The socket broke, or ended without a close frame.
    Lost,
    ServerClosed(Close),
}

impl Ending {
    pub(crate) fn as_end(&self) -> End<'_> {
        match self {
            Self::ClientClosed(code) => End::ClientClosed(*code),
            Self::Lost => End::Lost,
            Self::ServerClosed(close) => End::ServerClosed(close),
        }
    }
}
