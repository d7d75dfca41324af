//! The one driver that runs every protocol's session on its socket.
//!
//! It is a hand-written poll loop rather than a `select!`, for two reasons: a write that the socket
//! will not take must never hold up a timer, and an idle connection should be little more than this
//! struct.

mod awaited;
mod closing;
mod duties;
mod intake;
mod mail;
mod outputs;
mod traces;

use std::collections::VecDeque;
use std::future::poll_fn;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Sleep, sleep};
use tokio_tungstenite::tungstenite::Message as WsMessage;
use trunkline_model::{Content, Position, TopicName};
use trunkline_protocols::{
    Close, CloseCause, LoginRefusal, Outputs, Received, Session, SubscribeRefusal,
};
use trunkline_runtime::Stream;
use trunkline_store::History;

use self::awaited::Counter;
use self::closing::Parting;
use self::duties::Duties;
use self::intake::Intake;
use crate::adapters::{Adapter, Answer};
use crate::client::Client;
use crate::door::Pass;
use crate::presence::Membership;

use crate::topics::Subscription;
use crate::transport::{Ending, Transport};

pub(crate) struct Driver<A: Adapter, W> {
    adapter: Arc<A>,
    session: A::Session,
    wire: W,
    phase: Phase,
    intake: Intake,
    /// The session's login, subscriptions and requests, served one at a time.
    work: VecDeque<BoxFuture<'static, Done<A>>>,
    /// The further answers to a request that is followed.
    following: Option<BoxStream<'static, Answer<A>>>,
    /// The size of what the client has sent whose fate is not yet known.
    posted_bytes: usize,
    /// Since when the socket has taken none of the bytes that are waiting for it.
    stalled_since: Option<Instant>,
    duties: Option<Box<Duties>>,
    counter: Counter,
}

enum Phase {
    Anonymous { deadline: Instant, pass: Arc<Pass> },
    LoggedIn(Membership),
    LoggedOut,
}

impl Phase {
    fn client(&self) -> Option<&Arc<Client>> {
        match self {
            Self::Anonymous { .. } | Self::LoggedOut => None,
            Self::LoggedIn(membership) => Some(&membership.client),
        }
    }
}

enum Done<A: Adapter> {
    Subscribed {
        topic: TopicName,
        after: Option<Position>,
        result: Result<(Subscription, History), SubscribeRefusal>,
    },
    Login(Result<Membership, LoginRefusal>),
    Answer(Answer<A>),
    Followed((Option<Answer<A>>, BoxStream<'static, Answer<A>>)),
}

/// What one wake-up works with.
struct Turn<'a, 'b, A: Adapter> {
    cx: &'a mut Context<'b>,
    now: Instant,
    out: Outputs<A::Session>,
}

impl<A: Adapter, W: Transport<Socket = Stream>> Driver<A, W> {
    pub(crate) fn new(adapter: Arc<A>, session: A::Session, wire: W, pass: Arc<Pass>) -> Self {
        let now = Instant::now();
        let phase = Phase::Anonymous {
            deadline: now + adapter.node().config.limits.get().login_time,
            pass,
        };
        Self {
            session,
            adapter,
            wire,
            phase,
            intake: Intake::new(now),
            work: VecDeque::new(),
            following: None,
            posted_bytes: 0,
            stalled_since: None,
            duties: None,
            counter: Counter::default(),
        }
    }

    #[expect(clippy::manual_async_fn, reason = "an async fn would keep room for `self` twice")]
    pub(crate) fn run(mut self) -> impl Future<Output = ()> + Send {
        async move {
            let ending = 'ending: {
                if let Err(ending) = poll_fn(|cx| Poll::Ready(self.open(cx))).await {
                    break 'ending ending;
                }
                let mut timer = pin!(sleep(Duration::MAX));
                poll_fn(|cx| self.poll(cx, timer.as_mut()).err().map_or(Poll::Pending, Poll::Ready))
                    .await
            };
            Box::pin(self.finish(ending)).await;
        }
    }

    fn open(&mut self, cx: &mut Context<'_>) -> Result<(), Ending> {
        let turn = &mut Turn { cx, now: Instant::now(), out: Vec::new() };
        self.session.handle_open(&mut turn.out);
        self.apply(turn)
    }

    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Result<(), Ending> {
        let turn = &mut Turn { cx, now: Instant::now(), out: Vec::new() };
        for _ in 0..ROUNDS_PER_TURN {
            self.finish_work(turn)?;
            let was_working = !self.work.is_empty();
            let more_to_write = self.take_inbox(turn)? | self.take_followed(turn)?;
            let more_to_read = self.read_frames(turn)?;
            self.part_if_due(turn.now)?;
            self.pump_mail(turn)?;
            self.ask_for_confirmation()?;
            let was_reading = self.is_reading();
            let is_flushed = self.flush(turn)?;

            // Work that has just begun, or reading that may now resume, has yet to register a waker.
            let unpolled =
                (!was_working && !self.work.is_empty()) || (!was_reading && self.is_reading());
            let is_busy = unpolled || more_to_read || (more_to_write && is_flushed);
            if !self.check_deadlines(turn, timer.as_mut(), is_busy)? && !is_busy {
                self.wire.park();
                self.session.handle_idle();
                self.duties.take_if(|duties| duties.is_empty(turn.now));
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
                Done::Followed((first, rest)) => {
                    self.following = first.is_some().then_some(rest);
                    first.into_iter().for_each(|answer| {
                        self.session.handle_answer(answer, turn.now, &mut turn.out)
                    });
                }
                Done::Subscribed { topic, after, result } => {
                    self.finish_subscribing(&topic, after, result, turn)
                }
                Done::Login(result) => {
                    let result = result.map(|membership| {
                        self.phase = Phase::LoggedIn(membership);
                        self.adapter.node().metrics.open_clients.inc();
                        self.set_message_limit();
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
        let Some(client) = self.phase.client() else { return Ok(false) };
        // Deliveries wait for the work in hand, since a subscription's history goes ahead of them.
        let is_free = self.work.is_empty();
        let inbox = client.collect(
            turn.cx,
            if is_free { FLUSH_BYTES.saturating_sub(self.wire.unflushed()) } else { 0 },
        );
        for queued in inbox.deliveries {
            self.deliver(queued, turn);
        }
        if let Some(notices) = inbox.notices {
            for (post, result) in notices.posted {
                self.posted_bytes -= post.content.weight();
                if let (Some(duties), Content::Message(message)) = (&mut self.duties, &post.content)
                {
                    duties.traces.end_post(message, result);
                }
                self.session.handle_posted(post, result, &mut turn.out);
            }
            for (forwarded, weight) in notices.forwarded {
                self.posted_bytes -= weight;
                self.session.handle_forwarded(forwarded, &mut turn.out);
            }
            if notices.reloaded {
                self.check_certificate()?;
            }
            if notices.reconfigured {
                self.set_message_limit();
                self.review_subscriptions(turn);
            }
            if notices.takes_more {
                self.duties.get_or_insert_default().mail.handle_rewind();
            }
            if notices.woken {
                self.duties.get_or_insert_default().mail.handle_wake();
                self.session.handle_wake(&mut turn.out);
            }
            if let Some(close) = notices.close {
                self.duties.get_or_insert_default().parting = Some(Parting::new(close, turn.now));
            }
        }
        self.apply(turn)?;
        self.part_if_due(turn.now).map(|()| inbox.more && is_free)
    }

    /// Returns whether answers may have been left for after the next flush.
    fn take_followed(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        while let Some(answers) = &mut self.following {
            if self.wire.unflushed() >= FLUSH_BYTES {
                return Ok(true);
            }
            match answers.poll_next_unpin(turn.cx) {
                Poll::Ready(Some(answer)) => {
                    self.session.handle_answer(answer, turn.now, &mut turn.out)
                }
                Poll::Ready(None) => self.following = None,
                Poll::Pending => break,
            }
            self.apply(turn)?;
        }
        Ok(false)
    }

    /// Returns whether it stopped with frames perhaps still to be read.
    fn read_frames(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        let rate = self.adapter.node().config.limits.get().message_rate;
        for _ in 0..FRAMES_PER_ROUND {
            if self.intake.review(rate, turn.now) {
                self.adapter.node().metrics.slowed.inc();
            }
            if !self.is_reading() {
                return Ok(false);
            }
            let Poll::Ready(message) = self.wire.poll_message(turn.cx)? else { return Ok(false) };
            self.intake.handle_frame(rate, turn.now);
            if let WsMessage::Pong(payload) = &message {
                self.handle_pong(payload);
            }
            let Some(frame) = received(&message) else { continue };
            self.session.handle_frame(frame, turn.now, &mut turn.out);
            self.apply(turn)?;
        }
        Ok(true)
    }

    /// Reading stops while the client is ahead of its rate, the store, the relays or its own reading, and
    /// TCP passes that back to it.
    fn is_reading(&self) -> bool {
        self.work.is_empty()
            && !self.intake.is_paused()
            && self.parting().is_none_or(|parting| parting.calls_until.is_some())
            && self.posted_bytes < POSTED_BYTES
            && self.wire.unflushed() < self.adapter.node().config.limits.get().unwritten_bytes
    }

    fn set_message_limit(&mut self) {
        self.wire.set_message_limit(
            self.adapter.node().config.limits.get().body_bytes + A::FRAME_OVERHEAD,
        );
    }

    fn parting(&self) -> Option<&Parting> {
        self.duties.as_ref()?.parting.as_ref()
    }

    fn flush(&mut self, turn: &mut Turn<A>) -> Result<bool, Ending> {
        let is_flushed = self.wire.poll_flush(turn.cx)?.is_ready();
        let since = self.stalled_since.filter(|_| !self.wire.take_progress()).unwrap_or(turn.now);
        self.stalled_since = (!is_flushed).then_some(since);
        if let Some(duties) = self.duties.as_mut().filter(|_| is_flushed) {
            duties.traces.end_writes();
        }
        Ok(is_flushed)
    }

    /// Returns whether the session was given a timeout.
    fn check_deadlines(
        &mut self,
        turn: &mut Turn<A>,
        mut timer: Pin<&mut Sleep>,
        is_busy: bool,
    ) -> Result<bool, Ending> {
        let limits = &self.adapter.node().config.limits.get();
        let stall = self.stalled_since.map(|since| since + limits.write_stall);
        let login = match self.phase {
            Phase::Anonymous { deadline, .. } if self.work.is_empty() => Some(deadline),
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
        if let Some(next) = [
            stall,
            login,
            session,
            self.intake.resume_at(limits.message_rate, turn.now),
            self.parting().and_then(|parting| parting.calls_until),
        ]
        .into_iter()
        .flatten()
        .min()
            && (timer.is_elapsed() || !(turn.now..=next).contains(&timer.deadline().into_std()))
        {
            timer.as_mut().reset(next.into());
            if timer.poll(turn.cx).is_ready() {
                turn.cx.waker().wake_by_ref();
            }
        }
        Ok(false)
    }
}

fn received(message: &WsMessage) -> Option<Received<'_>> {
    match message {
        WsMessage::Text(text) => Some(Received::Text(text)),
        WsMessage::Binary(bytes) => Some(Received::Binary(bytes)),
        WsMessage::Ping(_) => Some(Received::Ping),
        WsMessage::Pong(_) => Some(Received::Pong),
        WsMessage::Close(_) | WsMessage::Frame(_) => None,
    }
}

/// How much is gathered for one write.
const FLUSH_BYTES: usize = 64 * 1024;
/// How far a client may run ahead of the spools.
const POSTED_BYTES: usize = 1024 * 1024;
/// Together these bound the work that one connection does before the others have their turn.
const FRAMES_PER_ROUND: usize = 64;
const ROUNDS_PER_TURN: usize = 4;
