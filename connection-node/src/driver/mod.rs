//! The one driver that runs every protocol's session on its socket.
//!
//! It is a hand-written poll loop rather than a `select!`, for two reasons: a write that the socket
//! will not take must never hold up a timer, and an idle connection should be little more than this
//! struct.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Sleep, sleep, timeout};
use tokio_tungstenite::tungstenite::Message as WsMessage;
use trunkline_protocols::{
    Close, CloseCause, Frame, LoginRefusal, Output, Outputs, Received, Session,
};

use crate::adapters::{Adapter, Answer};
use crate::presence::Membership;
use crate::stream::ClientStream;
use crate::wire::{Ending, Wire};

pub(crate) struct Driver<A: Adapter> {
    adapter: Arc<A>,
    session: A::Session,
    wire: Wire<ClientStream>,
    phase: Phase,
    /// The session's login and requests, served one at a time.
    work: VecDeque<BoxFuture<'static, Done<A>>>,
    /// The size of what the client has sent that is not yet spooled or refused.
    posted_bytes: usize,
    /// Since when the socket has taken none of the bytes that are waiting for it.
    stalled_since: Option<Instant>,
}

enum Phase {
    Anonymous { deadline: Instant },
    LoggedIn(Membership),
}

enum Done<A: Adapter> {
    Login(Result<Membership, LoginRefusal>),
    Answer(Answer<A>),
}

/// What one wake-up works with.
struct Turn<'a, 'b, A: Adapter> {
    cx: &'a mut Context<'b>,
    now: Instant,
    out: Outputs<A::Session>,
}

impl<A: Adapter> Driver<A> {
    pub(crate) fn new(adapter: Arc<A>, wire: Wire<ClientStream>) -> Self {
        let phase =
            Phase::Anonymous { deadline: Instant::now() + adapter.node().config.limits.login_time };
        Self {
            session: adapter.open(),
            adapter,
            wire,
            phase,
            work: VecDeque::new(),
            posted_bytes: 0,
            stalled_since: None,
        }
    }

    #[expect(clippy::manual_async_fn, reason = "an async fn would keep room for `self` twice")]
    pub(crate) fn run(mut self) -> impl Future<Output = ()> + Send {
        async move {
            let ending = {
                let mut timer = pin!(sleep(Duration::MAX));
                poll_fn(|cx| self.poll(cx, timer.as_mut()).err().map_or(Poll::Pending, Poll::Ready))
                    .await
            };
            Box::pin(self.finish(ending)).await;
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Result<(), Ending> {
        let turn = &mut Turn { cx, now: Instant::now(), out: Vec::new() };
        for _ in 0..ROUNDS_PER_TURN {
            self.finish_work(turn)?;
            let was_working = !self.work.is_empty();
            let more_to_write = self.take_inbox(turn)?;
            let more_to_read = self.read_frames(turn)?;
            let was_reading = self.is_reading();
            let is_flushed = self.flush(turn)?;

            // Work that has just begun, or reading that may now resume, has yet to register a waker.
            let unpolled =
                (!was_working && !self.work.is_empty()) || (!was_reading && self.is_reading());
            let is_busy = unpolled || more_to_read || (more_to_write && is_flushed);
            if !self.check_deadlines(turn, timer.as_mut(), is_busy)? && !is_busy {
                self.wire.park();
                return Ok(());
            }
        }
        turn.cx.waker().wake_by_ref();
        Ok(())
    }

    fn finish_work(&mut self, turn: &mut Turn<A>) -> Result<(), Ending> {
        while let Some(Poll::Ready(done)) =
            self.work.front_mut().map(|work| work.poll_unpin(turn.cx))
        {
            self.work.pop_front();
            self.work.shrink_to_fit();
            match done {
                Done::Answer(answer) => self.session.handle_answer(answer, turn.now, &mut turn.out),
                Done::Login(result) => {
                    let result = result.map(|membership| {
                        self.phase = Phase::LoggedIn(membership);
                        self.wire.set_message_limit(
                            self.adapter.node().config.limits.body_bytes + A::FRAME_OVERHEAD,
                        );
                    });
                    self.session.handle_login(result, turn.now, &mut turn.out);
                }
            }
            self.apply(turn)?;
        }
        Ok(())
    }

    /// Returns whether deliveries were left for after the next flush.
    fn take_inbox(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        let Phase::LoggedIn(membership) = &self.phase else { return Ok(false) };
        let inbox =
            membership.client.collect(turn.cx, FLUSH_BYTES.saturating_sub(self.wire.unflushed()));
        for message in inbox.deliveries {
            self.session.handle_delivery(&message, turn.now, &mut turn.out);
        }
        if let Some(notices) = inbox.notices {
            for (post, result) in notices.posted {
                self.posted_bytes -= post.content.weight();
                self.session.handle_posted(post, result, &mut turn.out);
            }
            if notices.woken {
                self.session.handle_wake(&mut turn.out);
            }
            turn.out.extend(notices.close.map(Output::Close));
        }
        self.apply(turn).map(|()| inbox.more)
    }

    /// Returns whether it stopped with frames perhaps still to be read.
    fn read_frames(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        for _ in 0..FRAMES_PER_ROUND {
            if !self.is_reading() {
                return Ok(false);
            }
            let Poll::Ready(message) = self.wire.poll_message(turn.cx)? else { return Ok(false) };
            let frame = match &message {
                WsMessage::Text(text) => Received::Text(text),
                WsMessage::Binary(bytes) => Received::Binary(bytes),
                WsMessage::Ping(_) => Received::Ping,
                WsMessage::Pong(_) => Received::Pong,
                WsMessage::Close(_) | WsMessage::Frame(_) => continue,
            };
            self.session.handle_frame(frame, turn.now, &mut turn.out);
            self.apply(turn)?;
        }
        Ok(true)
    }

    /// Reading stops while the client is ahead of the store, the relays or its own reading, and
    /// TCP passes that back to it.
    fn is_reading(&self) -> bool {
        self.work.is_empty()
            && self.posted_bytes < POSTED_BYTES
            && self.wire.unflushed() < self.adapter.node().config.limits.unwritten_bytes
    }

    fn flush(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        let is_flushed = self.wire.poll_flush(turn.cx)?.is_ready();
        let since = self.stalled_since.filter(|_| !self.wire.take_progress()).unwrap_or(turn.now);
        self.stalled_since = (!is_flushed).then_some(since);
        Ok(is_flushed)
    }

    /// Returns whether the session was given a timeout.
    fn check_deadlines(
        &mut self,
        turn: &mut Turn<A>,
        mut timer: Pin<&mut Sleep>,
        is_busy: bool,
    ) -> Result<bool, Ending> {
        let limits = &self.adapter.node().config.limits;
        let stall = self.stalled_since.map(|since| since + limits.write_stall);
        let login = match self.phase {
            Phase::Anonymous { deadline } if self.work.is_empty() => Some(deadline),
            _ => None,
        };
        // A client is not silent just because its frames have not been read.
        let session = self.session.deadline().filter(|_| self.is_reading() && !is_busy);

        let has_passed =
            |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= turn.now);
        if has_passed(stall) {
            let reason = format!("nothing was read for write-stall ({:?})", limits.write_stall);
            return Err(Ending::ServerClosed(Close::new(CloseCause::Stalled, reason)));
        }
        if has_passed(login) {
            let reason = format!("not logged in within login-time ({:?})", limits.login_time);
            return Err(Ending::ServerClosed(Close::new(CloseCause::LoginTimeout, reason)));
        }
        if has_passed(session) {
            self.session.handle_timeout(turn.now, &mut turn.out);
            return self.apply(turn).map(|()| true);
        }

        // Most deadlines move later with every frame. Letting the timer fire early and setting it
        // again then is far cheaper than moving it each time.
        if let Some(next) = [stall, login, session].into_iter().flatten().min()
            && (timer.is_elapsed() || !(turn.now..=next).contains(&timer.deadline().into_std()))
        {
            timer.as_mut().reset(next.into());
            if timer.poll(turn.cx).is_ready() {
                turn.cx.waker().wake_by_ref();
            }
        }
        Ok(false)
    }

    fn apply(&mut self, turn: &mut Turn<A>) -> Result<(), Ending> {
        for output in turn.out.drain(..) {
            let client = match &self.phase {
                Phase::LoggedIn(membership) => Some(&membership.client),
                Phase::Anonymous { .. } => None,
            };
            match output {
                Output::Frame(Frame::Text(text)) => self.wire.queue(WsMessage::text(text))?,
                Output::Frame(Frame::Binary(bytes)) => self.wire.queue(WsMessage::Binary(bytes))?,
                Output::Probe => self.wire.queue(WsMessage::Ping(Default::default()))?,
                Output::Login(address) => {
                    self.work.push_back(
                        self.adapter
                            .node()
                            .clone()
                            .log_in(address, A::PROTOCOL)
                            .map(Done::Login)
                            .boxed(),
                    );
                }
                Output::Request(request) => {
                    let (adapter, address) = (
                        self.adapter.clone(),
                        client.map(|client| client.presence.address.clone()),
                    );
                    self.work.push_back(
                        async move { Done::Answer(adapter.serve(request, address).await) }.boxed(),
                    );
                }
                Output::Post(post) => {
                    let client = client.ok_or_else(|| {
                        Ending::ServerClosed(Close::new(CloseCause::Unexpected, "not logged in"))
                    })?;
                    self.posted_bytes += post.content.weight();
                    self.adapter.node().post(client, post, turn.now);
                }
                Output::Close(close) => return Err(Ending::ServerClosed(close)),
            }
        }
        Ok(())
    }

    async fn finish(&mut self, ending: Ending) {
        let node = self.adapter.node();
        let reason = match &ending {
            Ending::ClientClosed => "client_closed",
            Ending::Lost => "lost",
            Ending::ServerClosed(close) => close.cause.name(),
        };
        node.metrics.closes.get_or_create(&[("reason", reason)]).inc();
        node.metrics.closing.inc();
        // Presence ends now, not when the client has got round to answering the close.
        self.work.clear();
        self.phase = Phase::Anonymous { deadline: Instant::now() };
        // The connection is over however this goes.
        let _ = timeout(CLOSE_TIME, self.wire.finish(&ending)).await;
        node.metrics.closing.dec();
    }
}

/// How much is gathered for one write.
const FLUSH_BYTES: usize = 64 * 1024;
/// How far a client may run ahead of the spools.
const POSTED_BYTES: usize = 1024 * 1024;
/// Together these bound the work that one connection does before the others have their turn.
const FRAMES_PER_ROUND: usize = 64;
const ROUNDS_PER_TURN: usize = 4;
const CLOSE_TIME: Duration = Duration::from_secs(2);
