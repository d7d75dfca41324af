//! LIME's TCP transport: JSON objects back to back, perhaps in gzip. It keeps no buffers while it is idle.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{IoSlice, Write};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use flate2::Compression;
use flate2::write::{GzEncoder, MultiGzDecoder};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::Message;
use trunkline_protocols::lime::Splitter;
use trunkline_protocols::{Close, CloseCause, Frame};

use crate::transport::{Ending, Transport};

pub(crate) struct JsonStream<S> {
    socket: S,
    /// Read from the socket, and not yet inflated or split.
    unread: Bytes,
    gzip: Option<Box<Inflater>>,
    splitter: Splitter,
    limit: usize,
    unwritten: VecDeque<Bytes>,
    unflushed: usize,
    wrote: bool,
}

struct Inflater {
    decoder: MultiGzDecoder<Vec<u8>>,
    unsplit: Bytes,
}

impl<S: AsyncRead + AsyncWrite + Unpin> JsonStream<S> {
    pub(crate) fn new(socket: S, unread: Bytes, is_compressed: bool, limit: usize) -> Self {
        let gzip = is_compressed.then(|| {
            Inflater { decoder: MultiGzDecoder::new(Vec::new()), unsplit: Bytes::new() }.into()
        });
        Self {
            socket,
            unread,
            gzip,
            splitter: Splitter::default(),
            limit,
            unwritten: VecDeque::new(),
            unflushed: 0,
            wrote: false,
        }
    }

    /// With what it has read past the last envelope.
    pub(crate) fn into_parts(self) -> (S, Bytes) {
        (self.socket, self.unread)
    }

    fn split(&mut self) -> Result<Option<String>, Close> {
        let source = self.gzip.as_mut().map_or(&mut self.unread, |gzip| &mut gzip.unsplit);
        let mut rest = &source[..];
        let envelope = self.splitter.next(&mut rest, self.limit)?;
        *source = if rest.is_empty() { Bytes::new() } else { source.slice_ref(rest) };
        Ok(envelope)
    }
}

impl Inflater {
    /// A little at a time, so that the limit on an envelope is met long before memory is.
    fn inflate(&mut self, compressed: &mut Bytes) -> Result<(), Close> {
        let sip = compressed.split_to(compressed.len().min(SIP_BYTES));
        self.decoder
            .write_all(&sip)
            .and_then(|()| self.decoder.flush())
            .map_err(|_| Close::new(CloseCause::Malformed, "the stream is not gzip"))?;
        self.unsplit = std::mem::take(self.decoder.get_mut()).into();
        Ok(())
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Transport for JsonStream<S> {
    type Socket = S;

    fn socket(&mut self) -> &mut S {
        &mut self.socket
    }

    fn set_message_limit(&mut self, bytes: usize) {
        self.limit = bytes;
    }

    fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Ending>> {
        for _ in 0..STEPS_PER_TURN {
            if let Some(envelope) = self.split().map_err(Ending::ServerClosed)? {
                return Poll::Ready(Ok(Message::text(envelope)));
            }
            if self.unread.is_empty() {
                let mut space = [MaybeUninit::uninit(); READ_BYTES];
                let mut buf = ReadBuf::uninit(&mut space);
                self.unread = Bytes::new();
                ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buf))
                    .ok()
                    .filter(|()| !buf.filled().is_empty())
                    .ok_or(Ending::Lost)?;
                self.unread = Bytes::copy_from_slice(buf.filled());
            }
            if let Some(gzip) = &mut self.gzip {
                gzip.inflate(&mut self.unread).map_err(Ending::ServerClosed)?;
            }
        }
        // Endless white space must not keep the thread.
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn queue_frame(&mut self, frame: Frame) -> Result<(), Ending> {
        let mut pieces = match frame {
            Frame::Text(text) => vec![text.into()],
            Frame::Binary(bytes) => vec![bytes],
            Frame::Pieces { pieces, .. } => {
                pieces.into_iter().filter(|piece| !piece.is_empty()).collect()
            }
        };
        if self.gzip.is_some() {
            let mut member = GzEncoder::new(Vec::new(), Compression::fast());
            let written = pieces.iter().try_for_each(|piece| member.write_all(piece));
            pieces = vec![written.and_then(|()| member.finish()).map_err(|_| Ending::Lost)?.into()];
        }
        self.unflushed += pieces.iter().map(Bytes::len).sum::<usize>();
        self.unwritten.extend(pieces);
        Ok(())
    }

    fn ping(&mut self, _payload: Bytes) -> Result<(), Ending> {
        Ok(())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ending>> {
        while !self.unwritten.is_empty() {
            let slices: Vec<_> =
                self.unwritten.iter().take(256).map(|piece| IoSlice::new(piece)).collect();
            let mut written = ready!(Pin::new(&mut self.socket).poll_write_vectored(cx, &slices))
                .ok()
                .filter(|&bytes| bytes > 0)
                .ok_or(Ending::Lost)?;
            self.wrote = true;
            while let Some(piece) = self.unwritten.pop_front_if(|piece| piece.len() <= written) {
                written -= piece.len();
            }
            self.unwritten.front_mut().into_iter().for_each(|piece| piece.advance(written));
        }
        if self.unflushed > 0 {
            ready!(Pin::new(&mut self.socket).poll_flush(cx)).map_err(|_| Ending::Lost)?;
            self.unflushed = 0;
        }
        Poll::Ready(Ok(()))
    }

    fn unflushed(&self) -> usize {
        self.unflushed
    }

    fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.wrote)
    }

    fn park(&mut self) {
        if self.unwritten.is_empty() {
            self.unwritten = VecDeque::new();
        }
    }

    async fn say_goodbye(&mut self, _close: Option<(u16, &str)>) -> Result<(), Ending> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }
}

const READ_BYTES: usize = 16 * 1024;
/// Deflate makes about a thousand bytes of one at most.
const SIP_BYTES: usize = 256;
const STEPS_PER_TURN: usize = 64;
