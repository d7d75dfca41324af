//! The token: renewing it, and what waits while there is no good one.

use std::collections::VecDeque;
use std::mem::take;
use std::time::{Duration, Instant, SystemTime};

use super::{MatsSession, Peer, Request};
use crate::matssocket::Dialect;
use crate::matssocket::incoming::{Envelope, Kind};
use crate::matssocket::outgoing::Outgoing;
use crate::{CloseCause, Grant, Outputs, TokenRefusal};

pub(super) struct Authority {
    peer: Peer,
    token: String,
    offered: Option<Offer>,
    user: String,
    pub(super) issued_at: Option<SystemTime>,
    /// The debug bits that the user may have.
    pub(super) debug: u32,
    standing: Standing,
    /// Set while tokens cannot be checked.
    pub(super) retry_at: Option<Instant>,
    held: VecDeque<Envelope>,
    held_bytes: usize,
    /// How many envelopes have come since the token was refused.
    turned_away: usize,
}

/// A token that is not yet checked.
struct Offer {
    token: String,
    /// It came with AUTH, and so may be the answer to REAUTH.
    is_answer: bool,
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

    /// Whether the client may be taken for the session's user. A newer token could be another's.
    pub(super) fn vouches(&self, now: Instant) -> bool {
        self.is_good(now) && self.offered.is_none()
    }

    pub(super) fn note_unchecked(&mut self, envelope: &Envelope) {
        if let Some(token) = envelope.token.clone().filter(|token| *token != self.token) {
            self.offered = Some(Offer { token, is_answer: false });
        }
    }

    /// Takes an envelope's token to be checked, unless envelopes are waiting for the verdict on another.
    fn take_token(&mut self, envelope: &mut Envelope, is_answer: bool) {
        let is_taken = self.held.iter().any(|held| held.is_bearer);
        let is_offered =
            |token: &String| self.offered.as_ref().is_some_and(|offer| offer.token == *token);
        let Some(token) = envelope.token.take_if(|token| !is_taken || is_offered(token)) else {
            return;
        };
        // A hook may accept again what it has once refused.
        if token != self.token || self.lapse().is_some() {
            (self.offered, envelope.is_bearer) = (Some(Offer { token, is_answer }), true);
        }
    }

    fn lapse(&self) -> Option<TokenRefusal> {
        let Standing::Lapsed(refusal) = self.standing else { return None };
        Some(refusal)
    }

    fn check(&self) -> Request {
        Request::Check {
            token: self.offered.as_ref().map_or(&self.token, |offer| &offer.token).clone(),
            peer: self.peer.clone().into(),
        }
    }
}

impl MatsSession {
    /// Has a token checked, if one is new or is needed and stale. Returns false if it has.
    pub(super) fn review_token(&mut self, now: Instant, out: &mut Outputs<Self>) -> bool {
        let authority = &mut self.authority;
        if self.queue.front().is_some_and(|next| next.token.is_some()) {
            let is_answer = self.queue.iter().any(|envelope| envelope.kind == Kind::Auth);
            authority.take_token(&mut self.queue[0], is_answer);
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
        let (offer, mut refused) = (authority.offered.take(), None);
        match (checked, offer) {
            (Ok(grant), _) if grant.user != authority.user => {
                (self.queue, authority.held) = Default::default();
                return self.close(
                    CloseCause::LoginRefused,
                    "the token's user does not match the session's",
                    out,
                );
            }
            // A message that is sent again brings the token that it first had.
            (Ok(grant), Some(_))
                if authority.is_good(now)
                    && grant
                        .issued_at
                        .zip(authority.issued_at)
                        .is_some_and(|(offered, current)| offered < current) => {}
            (Ok(grant), offer) => {
                authority.accept(grant, now);
                authority.token = offer.map_or(take(&mut authority.token), |offer| offer.token);
                authority.turned_away = 0;
            }
            (Err(refusal), Some(_)) if self.dialect == Dialect::Draft => refused = Some(refusal),
            (Err(refusal), Some(offer)) => match authority.lapse() {
                Some(_) if offer.is_answer => {
                    return self.close(CloseCause::LoginRefused, refusal.to_string(), out);
                }
                Some(_) if offer.token != authority.token => {
                    self.say(Outgoing::released("REAUTH"), out)
                }
                _ => {}
            },
            (Err(refusal), None) => {
                authority.standing = Standing::Lapsed(refusal);
                if self.dialect == Dialect::Released {
                    self.say(Outgoing::released("REAUTH"), out);
                }
            }
        }
        self.requeue_held(refused, out);
    }

    /// What was held is looked at afresh. The draft fails those whose own token was `refused`.
    fn requeue_held(&mut self, refused: Option<TokenRefusal>, out: &mut Outputs<Self>) {
        let mut waiting = take(&mut self.authority.held);
        let held = waiting.len();
        self.authority.held_bytes = 0;
        self.authority.turned_away = self.authority.turned_away.saturating_sub(held);
        waiting.append(&mut self.queue);
        for mut envelope in waiting {
            match (take(&mut envelope.is_bearer), refused) {
                (true, Some(refusal)) => self.say_auth_failed(refusal, &envelope, out),
                _ => self.queue.push_back(envelope),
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
        if envelope.token.is_none() && (!envelope.needs_token() || authority.vouches(now)) {
            return Some(envelope);
        }
        let lapse = authority.lapse().filter(|_| authority.offered.is_none());
        let is_full = authority.held.len() >= MAX_HELD
            || authority.held_bytes > self.config.limits.get().unwritten_bytes;
        authority.turned_away += usize::from(lapse.is_some());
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
                || (is_full && envelope.weight() > SMALL_BYTES) =>
            {
                self.close(CloseCause::TryElsewhere, "too much is waiting for a good token", out)
            }
            _ => {
                authority.held_bytes += envelope.weight();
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
const SMALL_BYTES: usize = 4096;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// So that no sum with a clock overflows.
const LONGEST_GRANT: Duration = Duration::from_secs(365 * 24 * 3600);
