//! A wire that parks whenever it may must behave like one that never does, wherever the stream is
//! cut and however slowly the socket takes bytes.

use std::collections::VecDeque;
use std::io::Cursor;
use std::pin::Pin;
use std::task::Waker;

use proptest::prelude::*;
use tokio::io::ReadBuf;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::frame::{Frame, FrameSocket};

use std::io;

use super::{
    AsyncRead, AsyncWrite, Bytes, Close, CloseCause, Context, Ending, Message, Poll, Transport,
    Wire,
};

/// Has only the bytes that have arrived, and takes only as many as it has room for.
#[derive(Default)]
struct Socket {
    arrived: VecDeque<u8>,
    room: usize,
    written: Vec<u8>,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let count = self.arrived.len().min(buf.remaining());
        buf.put_slice(&self.arrived.drain(..count).collect::<Vec<_>>());
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = buf.len().min(self.room);
        self.room -= count;
        self.written.extend(&buf[..count]);
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(count)) }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// A message from the client, in fragments, perhaps with a ping before the last.
#[derive(Clone, Debug)]
struct Sent {
    fragments: Vec<Vec<u8>>,
    ping: Option<u8>,
}

fn masked(mut frame: Frame) -> Vec<u8> {
    frame.header_mut().mask = Some([1, 2, 3, 4]);
    let mut bytes = Vec::new();
    frame.format(&mut bytes).unwrap();
    bytes
}

/// The bytes on the wire, and the messages that they should become.
fn encode(script: &[Sent]) -> (Vec<u8>, Vec<Message>) {
    let (mut bytes, mut messages) = (Vec::new(), Vec::new());
    for sent in script {
        for (index, fragment) in sent.fragments.iter().enumerate() {
            let is_last = index + 1 == sent.fragments.len();
            if let Some(payload) = sent.ping.filter(|_| is_last) {
                bytes.extend(masked(Frame::ping(vec![payload])));
                messages.push(Message::Ping(vec![payload].into()));
            }
            let data = if index == 0 { Data::Binary } else { Data::Continue };
            bytes.extend(masked(Frame::message(fragment.clone(), OpCode::Data(data), is_last)));
        }
        messages.push(Message::binary(sent.fragments.concat()));
    }
    (bytes, messages)
}

/// A server that echoes, and parks at every chance.
struct Echo {
    wire: Wire<Socket>,
    received: Vec<Message>,
}

impl Echo {
    fn new(limit: usize) -> Self {
        Self { wire: Wire::new(Socket::default(), Bytes::new(), limit), received: Vec::new() }
    }

    fn step(&mut self, arriving: &[u8], room: usize) -> Result<(), Ending> {
        let socket = &mut self.wire.gate().socket;
        socket.arrived.extend(arriving);
        socket.room = room;
        let cx = &mut Context::from_waker(Waker::noop());
        while let Poll::Ready(message) = self.wire.poll_message(cx)? {
            self.wire.park();
            if message.is_binary() {
                self.wire.queue_frame(super::Frame::Binary(message.clone().into_data()))?;
            }
            self.received.push(message);
        }
        let _ = self.wire.poll_flush(cx)?;
        self.wire.park();
        Ok(())
    }

    fn check(mut self, expected: &[Message]) {
        self.step(&[], usize::MAX).unwrap();
        assert_eq!(self.received, expected);
        assert!(self.wire.parked.is_some(), "an idle wire must park");

        let mut frames =
            FrameSocket::new(Cursor::new(std::mem::take(&mut self.wire.gate().socket.written)));
        let (echoes, pongs): (Vec<_>, Vec<_>) = std::iter::from_fn(|| frames.read(None).unwrap())
            .partition(|frame| matches!(frame.header().opcode, OpCode::Data(_)));
        let payloads = |is_kind: fn(&Message) -> bool| -> Vec<_> {
            expected
                .iter()
                .filter(|message| is_kind(message))
                .map(|message| message.clone().into_data())
                .collect()
        };
        assert_eq!(
            echoes.into_iter().map(Frame::into_payload).collect::<Vec<_>>(),
            payloads(Message::is_binary)
        );
        // Of pings that come faster than they can be answered, only the last must be.
        assert_eq!(
            pongs.last().map(Frame::payload),
            payloads(Message::is_ping).last().map(|ping| &ping[..])
        );
    }
}

fn script() -> impl Strategy<Value = Vec<Sent>> {
    let fragment = prop_oneof![4 => 0..4usize, 1 => 124..129usize]
        .prop_flat_map(|len| prop::collection::vec(any::<u8>(), len));
    let sent = (prop::collection::vec(fragment, 1..4), any::<Option<u8>>());
    prop::collection::vec(sent.prop_map(|(fragments, ping)| Sent { fragments, ping }), 1..4)
}

fn room() -> impl Strategy<Value = usize> {
    prop_oneof![Just(0), 1..8usize, Just(usize::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn one_cut_at_every_byte(script in script(), before in room(), after in room()) {
        let (bytes, expected) = encode(&script);
        for cut in 0..=bytes.len() {
            let mut echo = Echo::new(1024);
            echo.step(&bytes[..cut], before).unwrap();
            echo.step(&bytes[cut..], after).unwrap();
            echo.check(&expected);
        }
    }

    #[test]
    fn cuts_at_all_bytes_at_once(script in script(), rooms in prop::collection::vec(room(), 1..16)) {
        let (bytes, expected) = encode(&script);
        let mut echo = Echo::new(1024);
        for (byte, room) in bytes.chunks(1).zip(rooms.into_iter().cycle()) {
            echo.step(byte, room).unwrap();
        }
        echo.check(&expected);
    }

    #[test]
    fn noise_never_panics_or_becomes_a_message_over_the_limit(noise in prop::collection::vec(any::<u8>(), 0..64)) {
        let mut echo = Echo::new(8);
        let _ = noise.chunks(3).try_for_each(|chunk| echo.step(chunk, 0));
        prop_assert!(echo.received.iter().all(|message| message.len() <= 8));
    }
}

#[test]
fn a_header_with_a_64_bit_length_can_be_cut_anywhere() {
    let (bytes, expected) = encode(&[Sent { fragments: vec![vec![7; 70_000]], ping: None }]);
    for cut in 0..16 {
        let mut echo = Echo::new(70_000);
        echo.step(&bytes[..cut], 0).unwrap();
        echo.step(&bytes[cut..], 100).unwrap();
        echo.check(&expected);
    }
}

#[test]
fn a_message_over_the_limit_is_refused_on_its_header() {
    let (bytes, _) = encode(&[Sent { fragments: vec![vec![0; 60], vec![0; 41]], ping: Some(1) }]);
    let ending = Echo::new(100).step(&bytes[..bytes.len() - 41], 0);
    assert!(
        matches!(ending, Err(Ending::ServerClosed(Close { cause: CloseCause::TooLarge, .. }))),
        "{ending:?}"
    );
}

#[test]
fn a_wire_that_owes_a_close_does_not_park() {
    let mut echo = Echo::new(100);
    assert_eq!(echo.step(&masked(Frame::close(None)), 0), Err(Ending::ClientClosed(1005)));
    echo.wire.park();
    assert!(echo.wire.parked.is_none());
}
