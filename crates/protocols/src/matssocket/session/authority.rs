//! The token: renewing it, and what waits while there is no good one.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use super::{MatsSession, Peer, Request};
use crate::matssocket::Dialect;
use crate::matssocket::incoming::{Envelope, Kind};
use crate::matssocket::outgoing::Outgoing;
use crate::{CloseCause, Grant, Outputs, TokenRefusal};

pub(super) struct Authority {
    peer: Peer,
    token: String,
    /// A newer one, not yet checked.
    offered: Option<String>,
    user: String,
    pub(super) issued_at: Option<SystemTime>,
    /// The debug bits that the user may have.
    pub(super) debug: u32,
    standing: Standing,
    /// Set while tokens cannot be checked.
    pub(super) retry_at: Option<Instant>,
    held: VecDeque<Envelope>,
    held_bytes: usize,
    /// How many envelopes have come that could not be acted on.
    turned_away: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// After that, it is checked again when it is needed.
    GoodUntil(Instant),
    Lapsed(TokenRefusal),
}

impl Authority {
    pub(super) fn new(peer: Peer) -> Self {
        Self {
            peer,
            token: String::new(),
            offered: None,
            user: String::new(),
            issued_at: None,
            debug: 0,
            standing: Standing::Lapsed(TokenRefusal::Missing),
            retry_at: None,
            held: VecDeque::new(),
            held_bytes: 0,
            turned_away: 0,
        }
    }

    pub(super) fn first_check(&mut self, token: String) -> Request {
        self.token = token;
        self.check()
    }

    pub(super) fn accept(&mut self, grant: Grant, now: Instant) {
        (self.user, self.issued_at, self.debug) = (grant.user, grant.issued_at, grant.debug);
        self.standing = Standing::GoodUntil(now + grant.good_for.min(LONGEST_GRANT));
    }

    pub(super) fn is_good(&self, now: Instant) -> bool {
        matches!(self.standing, Standing::GoodUntil(until) if now <= until)
    }

    fn check(&self) -> Request {
        Request::Check {
            token: self.offered.as_ref().unwrap_or(&self.token).clone(),
            peer: self.peer.clone().into(),
        }
    }
}

impl MatsSession {
    /// Has a token checked, if one is new or is needed and stale. Returns false if it has.
    pub(super) fn review_token(&mut self, now: Instant, out: &mut Outputs<Self>) -> bool {
        let authority = &mut self.authority;
        if let Some(token) = self
            .queue
            .front_mut()
            .and_then(|next| next.token.take())
            .filter(|token| *token != authority.token)
        {
            authority.offered = Some(token);
        }
        authority.retry_at.take_if(|at| *at <= now);
        let is_needed = self.queue.front().is_some_and(Envelope::needs_token)
            || !authority.held.is_empty()
            || self.outbox.is_paused();
        let is_stale = matches!(authority.standing, Standing::GoodUntil(until) if until < now);
        if authority.retry_at.is_none() && (authority.offered.is_some() || (is_needed && is_stale))
        {
            let check = authority.check();
            self.ask(check, out);
            return false;
        }
        true
    }

    pub(super) fn finish_review(
        &mut self,
        checked: Result<Grant, TokenRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let authority = &mut self.authority;
        if checked == Err(TokenRefusal::Unavailable) {
            authority.retry_at = Some(now + RETRY_PAUSE);
            return;
        }
        match (checked, authority.offered.take()) {
            (Ok(grant), _) if grant.user != authority.user => self.close(
                CloseCause::LoginRefused,
                "the token's user does not match the session's",
                out,
            ),
            // A message that is sent again brings the token that it first had.
            (Ok(grant), Some(_))
                if authority.is_good(now)
                    && grant
                        .issued_at
                        .zip(authority.issued_at)
                        .is_some_and(|(offered, current)| offered < current) => {}
            (Ok(grant), offered) => {
                authority.accept(grant, now);
                authority.token = offered.unwrap_or(std::mem::take(&mut authority.token));
                (authority.held_bytes, authority.turned_away) = (0, 0);
                std::mem::take(&mut authority.held)
                    .into_iter()
                    .rev()
                    .for_each(|held| self.queue.push_front(held));
            }
            (Err(refusal), Some(_)) if self.dialect == Dialect::Draft => {
                if let Some(bearer) = self.queue.pop_front() {
                    self.say_auth_failed(refusal, &bearer, out);
                }
            }
            (Err(refusal), Some(_)) => {
                let was_asked_for = matches!(authority.standing, Standing::Lapsed(_))
                    && self.queue.front().is_some_and(|bearer| bearer.kind == Kind::Auth);
                if was_asked_for {
                    self.close(CloseCause::LoginRefused, refusal.to_string(), out);
                }
            }
            (Err(refusal), None) => {
                authority.standing = Standing::Lapsed(refusal);
                match self.dialect {
                    Dialect::Released => self.say(Outgoing::released("REAUTH"), out),
                    Dialect::Draft => std::mem::take(&mut authority.held)
                        .into_iter()
                        .for_each(|held| self.say_auth_failed(refusal, &held, out)),
                }
            }
        }
    }

    /// Gives the envelope back if it may be acted on now.
    pub(super) fn admit(
        &mut self,
        envelope: Envelope,
        now: Instant,
        out: &mut Outputs<Self>,
    ) -> Option<Envelope> {
        let authority = &mut self.authority;
        if !envelope.needs_token() || authority.is_good(now) {
            return Some(envelope);
        }
        let lapse =
            if let (Standing::Lapsed(refusal), None) = (authority.standing, &authority.offered) {
                Some(refusal)
            } else {
                None
            };
        let is_full = authority.held.len() >= MAX_HELD
            || authority.held_bytes > self.config.limits.unwritten_bytes;
        authority.turned_away += 1;
        match (lapse, self.dialect) {
            (Some(refusal), Dialect::Draft) => self.say_auth_failed(refusal, &envelope, out),
            (Some(_), _) if authority.turned_away > MAX_TURNED_AWAY => {
                self.close(CloseCause::TooManyAttempts, "too many messages with no good token", out)
            }
            // The client mishandles RETRY of anything else.
            _ if is_full && matches!(envelope.kind, Kind::Send | Kind::Request) => {
                self.defer(&envelope.id, &envelope.trace, "there is no good token", out)
            }
            _ if authority.held.len() > MAX_TURNED_AWAY
                || (is_full && !envelope.body.is_empty()) =>
            {
                self.close(CloseCause::TryElsewhere, "too much is waiting for a good token", out)
            }
            _ => {
                authority.held_bytes += envelope.body.len();
                authority.held.push_back(envelope);
            }
        }
        None
    }

    pub(super) fn say_auth_failed(
        &self,
        refusal: TokenRefusal,
        envelope: &Envelope,
        out: &mut Outputs<Self>,
    ) {
        let word = match refusal {
            TokenRefusal::Missing => "MISSING",
            TokenRefusal::Expired => "EXPIRED",
            TokenRefusal::Invalid | TokenRefusal::Unavailable => "INVALID",
        };
        let failure = Outgoing::draft("AUTH_FAILED")
            .with("authfail", word)
            .with("description", refusal.to_string());
        self.say(
            failure.with_text("traceId", &envelope.trace).with_text("correlationId", &envelope.id),
            out,
        );
    }
}

const MAX_HELD: usize = 100;
const MAX_TURNED_AWAY: usize = 500;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// So that no sum with a clock overflows.
const LONGEST_GRANT: Duration = Duration::from_secs(365 * 24 * 3600);
