//! A WebSocket that keeps no buffers while it is idle.
//!
//! Between bursts it is *parked*: just the socket, with no `WebSocketStream` around it. Sending needs
//! none of that stream's state, so only input wakes it, or a ping, a close or a body in fragments.

mod gate;
#[cfg(test)]
mod tests;
mod tracker;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};

use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::frame::{Frame as Fragment, FrameHeader};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use trunkline_protocols::{Close, CloseCause, Frame};

use self::gate::Gate;
use crate::transport::{Ending, Transport};

pub(crate) struct Wire<S> {
    /// Exactly one of these two is set.
    parked: Option<Gate<S>>,
    active: Option<Box<WebSocketStream<Gate<S>>>>,
    /// A shared body, and all behind it. tungstenite copies what it is given, so it gets these a
    /// fragment at a time, as the socket takes them.
    #[expect(clippy::box_collection, reason = "most connections never have one")]
    backlog: Option<Box<VecDeque<Message>>>,
    /// Bytes queued since the last finished flush.
    unflushed: usize,
    closing: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    /// `early_bytes` are those that were read along with the handshake.
    pub(crate) fn new(socket: S, early_bytes: Bytes, message_limit: usize) -> Self {
        let gate = Gate::new(socket, early_bytes, message_limit.try_into().unwrap_or(u32::MAX));
        Self { parked: Some(gate), active: None, backlog: None, unflushed: 0, closing: false }
    }

    /// Buffers a message for the next flush.
    fn queue(&mut self, message: Message) -> Result<(), Ending> {
        self.unflushed += message.len() + FRAME_HEADER_BYTES;
        match &mut self.backlog {
            Some(backlog) => backlog.push_back(message),
            None => self.wake().start_send_unpin(message).map_err(|_| Ending::Lost)?,
        }
        Ok(())
    }

    fn queue_data(&mut self, data: Data, payload: Bytes) -> Result<(), Ending> {
        let opcode = OpCode::Data(data);
        let (Some(gate), None) = (&mut self.parked, &self.backlog) else {
            return self.queue(Message::Frame(Fragment::message(payload, opcode, true)));
        };
        let (header, length) =
            (FrameHeader { opcode, ..FrameHeader::default() }, payload.len() as u64);
        let size = header.len(length) + payload.len();
        gate.ahead.reserve(if gate.ahead.is_empty() { size.max(BURST_BYTES) } else { size });
        header.format(length, &mut (&mut gate.ahead).writer()).map_err(|_| Ending::Lost)?;
        gate.ahead.extend_from_slice(&payload);
        self.unflushed += payload.len() + FRAME_HEADER_BYTES;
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
                    format!(
                        "the frame is over the limit of {limit} bytes (max-body, or before login, max-login-frame), or in over 65535 fragments"
                    ),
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

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Transport for Wire<S> {
    type Socket = S;

    fn socket(&mut self) -> &mut S {
        &mut self.gate().socket
    }

    fn set_message_limit(&mut self, bytes: usize) {
        self.gate().message_limit = bytes.try_into().unwrap_or(u32::MAX);
    }

    fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Ending>> {
        if let Some(gate) = &mut self.parked {
            ready!(gate.poll_fill(cx)).map_err(|_| Ending::Lost)?;
        }
        Poll::Ready(match ready!(self.wake().poll_next_unpin(cx)) {
            Some(Ok(Message::Close(frame))) => {
                self.closing = true;
                Err(Ending::ClientClosed(
                    frame.map_or(CloseCode::Status, |frame| frame.code).into(),
                ))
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

    fn queue_frame(&mut self, frame: Frame) -> Result<(), Ending> {
        let (is_text, [head, mut body, tail]) = match frame {
            Frame::Text(text) => return self.queue_data(Data::Text, text.into()),
            Frame::Binary(bytes) => return self.queue_data(Data::Binary, bytes),
            Frame::Pieces { is_text, pieces } => (is_text, *pieces),
        };
        let fragment = |piece, data, is_final| {
            Message::Frame(Fragment::message(piece, OpCode::Data(data), is_final))
        };
        self.backlog.get_or_insert_default();
        self.queue(fragment(head, if is_text { Data::Text } else { Data::Binary }, false))?;
        while !body.is_empty() {
            self.queue(fragment(
                body.split_to(body.len().min(FRAGMENT_BYTES)),
                Data::Continue,
                false,
            ))?;
        }
        self.queue(fragment(tail, Data::Continue, true))
    }

    fn ping(&mut self, payload: Bytes) -> Result<(), Ending> {
        self.queue(Message::Ping(payload))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ending>> {
        while self.unflushed > 0 {
            match &mut self.parked {
                Some(gate) => ready!(Pin::new(gate).poll_flush(cx)).map_err(|_| Ending::Lost)?,
                None => ready!(self.wake().poll_flush_unpin(cx)).map_err(|_| Ending::Lost)?,
            }
            let Some(mut backlog) = self.backlog.take() else {
                self.unflushed = 0;
                break;
            };
            let mut bytes = 0;
            while let Some(message) = backlog.pop_front_if(|_| bytes < FRAGMENT_BYTES) {
                bytes += message.len();
                self.wake().start_send_unpin(message).map_err(|_| Ending::Lost)?;
            }
            self.backlog = Some(backlog).filter(|backlog| !backlog.is_empty());
        }
        Poll::Ready(Ok(()))
    }

    fn unflushed(&self) -> usize {
        self.unflushed
    }

    fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.gate().wrote)
    }

    fn park(&mut self) {
        let (flushed, closing) = (self.unflushed == 0, self.closing);
        if let Some(stream) = self
            .active
            .take_if(|stream| tracker::may_park(&stream.get_ref().tracker, flushed, closing))
        {
            self.parked = Some(stream.into_inner());
        }
    }

    async fn say_goodbye(&mut self, close: Option<(u16, &str)>) -> Result<(), Ending> {
        self.closing = true;
        let Some((code, reason)) = close else {
            return self.wake().flush().await.map_err(|_| Ending::Lost);
        };
        self.queue(Message::Close(Some(CloseFrame { code: code.into(), reason: reason.into() })))?;
        poll_fn(|cx| self.poll_flush(cx)).await
    }
}

/// Room for the frames of a usual burst, so that they are not moved as it grows.
const BURST_BYTES: usize = 8 * 1024;
const FRAGMENT_BYTES: usize = 64 * 1024;
const FRAME_HEADER_BYTES: usize = 4;
