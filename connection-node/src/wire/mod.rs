//! A WebSocket that keeps no buffers while it is idle.
//!
//! Between bursts it is *parked*: just the socket, with no `WebSocketStream` around it.

mod gate;
#[cfg(test)]
mod tests;
mod tracker;

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::Frame as Fragment;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use trunkline_protocols::{Close, CloseCause, Frame};

use self::gate::Gate;

pub(crate) struct Wire<S> {
    /// Exactly one of these two is set.
    parked: Option<Gate<S>>,
    active: Option<Box<WebSocketStream<Gate<S>>>>,
    /// Bytes queued since the last finished flush.
    unflushed: usize,
    closing: bool,
}

/// How a connection ends.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    ClientClosed,
    /// The socket broke, or ended without a close frame.
    Lost,
    ServerClosed(Close),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    /// `early_bytes` are those that were read along with the handshake.
    pub(crate) fn new(socket: S, early_bytes: Bytes, message_limit: usize) -> Self {
        let mut wire = Self {
            parked: Some(Gate::new(socket, early_bytes, 0)),
            active: None,
            unflushed: 0,
            closing: false,
        };
        wire.set_message_limit(message_limit);
        wire
    }

    /// Applies from the next frame on.
    pub(crate) fn set_message_limit(&mut self, bytes: usize) {
        self.gate().message_limit = bytes.try_into().unwrap_or(u32::MAX);
    }

    pub(crate) fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Ending>> {
        if let Some(gate) = &mut self.parked {
            ready!(gate.poll_fill(cx)).map_err(|_| Ending::Lost)?;
        }
        Poll::Ready(match ready!(self.wake().poll_next_unpin(cx)) {
            Some(Ok(Message::Close(_))) => {
                self.closing = true;
                Err(Ending::ClientClosed)
            }
            Some(Ok(message)) => {
                if let Message::Ping(payload) = &message {
                    self.unflushed += payload.len() + FRAME_HEADER_BYTES;
                }
                Ok(message)
            }
            Some(Err(error)) => Err(self.explain(&error)),
            None => Err(Ending::Lost),
        })
    }

    /// Buffers a message for the next flush.
    pub(crate) fn queue(&mut self, message: Message) -> Result<(), Ending> {
        self.unflushed += message.len() + FRAME_HEADER_BYTES;
        self.wake().start_send_unpin(message).map_err(|_| Ending::Lost)
    }

    pub(crate) fn queue_frame(&mut self, frame: Frame) -> Result<(), Ending> {
        let (is_text, pieces) = match frame {
            Frame::Text(text) => return self.queue(Message::text(text)),
            Frame::Binary(bytes) => return self.queue(Message::Binary(bytes)),
            Frame::Pieces { is_text, pieces } => (is_text, *pieces),
        };
        let kinds = [
            (if is_text { Data::Text } else { Data::Binary }, false),
            (Data::Continue, false),
            (Data::Continue, true),
        ];
        let fragment = |(piece, (data, is_final))| {
            Message::Frame(Fragment::message(piece, OpCode::Data(data), is_final))
        };
        pieces.into_iter().zip(kinds).map(fragment).try_for_each(|fragment| self.queue(fragment))
    }

    pub(crate) fn socket(&mut self) -> &mut S {
        &mut self.gate().socket
    }

    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ending>> {
        if self.unflushed > 0 {
            ready!(self.wake().poll_flush_unpin(cx)).map_err(|_| Ending::Lost)?;
            self.unflushed = 0;
        }
        Poll::Ready(Ok(()))
    }

    pub(crate) fn unflushed(&self) -> usize {
        self.unflushed
    }

    /// Whether the socket has taken any bytes since this was last asked.
    pub(crate) fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.gate().wrote)
    }

    /// Drops the buffers, if that is safe.
    pub(crate) fn park(&mut self) {
        let (flushed, closing) = (self.unflushed == 0, self.closing);
        if let Some(stream) = self
            .active
            .take_if(|stream| tracker::may_park(&stream.get_ref().tracker, flushed, closing))
        {
            self.parked = Some(stream.into_inner());
        }
    }

    /// Writes all that is queued, and a close frame: with this code and reason, or the reply to the client's own.
    pub(crate) async fn say_goodbye(&mut self, close: Option<(u16, &str)>) -> Result<(), Error> {
        self.closing = true;
        let Some((code, reason)) = close else { return self.wake().flush().await };
        let frame = CloseFrame { code: code.into(), reason: reason.into() };
        self.wake().send(Message::Close(Some(frame))).await
    }

    /// Waits for the client to hang up: closing a socket that has unread input resets it, and the
    /// client might never see why. The caller sets the deadline.
    pub(crate) async fn linger(&mut self) -> Result<(), Error> {
        let socket = &mut self.gate().socket;
        socket.shutdown().await?;
        io::copy(socket, &mut io::sink()).await?;
        Ok(())
    }

    fn wake(&mut self) -> &mut WebSocketStream<Gate<S>> {
        if let Some(gate) = self.parked.take() {
            // The gate enforces the limit on size, and the driver the one on unwritten bytes.
            let config = WebSocketConfig::default()
                .read_buffer_size(1024)
                .max_frame_size(None)
                .max_message_size(None);
            self.active = WebSocketStream::from_raw_socket(gate, Role::Server, Some(config))
                .now_or_never()
                .map(Box::new);
        }
        self.active.as_mut().expect("wrapping a socket does no I/O, so it finishes at once")
    }

    fn gate(&mut self) -> &mut Gate<S> {
        let active = self.active.as_mut().map(|stream| stream.get_mut());
        active.or(self.parked.as_mut()).expect("a wire is either parked or active")
    }

    fn explain(&mut self, error: &Error) -> Ending {
        Ending::ServerClosed(match error {
            Error::Io(error) if error.kind() == gate::TOO_LARGE => {
                let limit = self.gate().message_limit;
                Close::new(
                    CloseCause::TooLarge,
                    format!("the frame is over the limit of {limit} bytes"),
                )
            }
            Error::Utf8(_) => Close::new(CloseCause::InvalidText, "a text frame is not UTF-8"),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => return Ending::Lost,
            Error::Protocol(violation) => {
                Close::new(CloseCause::WebSocketViolation, violation.to_string())
            }
            _ => return Ending::Lost,
        })
    }
}

const FRAME_HEADER_BYTES: usize = 4;
