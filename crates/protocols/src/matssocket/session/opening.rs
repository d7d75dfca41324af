//! From HELLO to WELCOME: the token, then the store's session, then the login, then its topics.

use std::time::Instant;

use trunkline_model::{Abilities, Address, Format, Scheme};

use super::{ANOTHER_SESSION, MatsSession, Opened, Request, Stage};
use crate::matssocket::Dialect;
use crate::matssocket::incoming::Envelope;
use crate::matssocket::outgoing::Outgoing;
use crate::{CloseCause, Grant, Login, LoginRefusal, Output, Outputs, TokenRefusal};

impl MatsSession {
    pub(super) fn greet(&mut self, mut hello: Envelope, out: &mut Outputs<Self>) {
        let cut = |mut text: String| {
            text.truncate(text.floor_char_boundary(APP_BYTES));
            text
        };
        let (facts, (name, version)) =
            (&mut self.saving.facts, *hello.app.take().unwrap_or_default());
        (facts.app_name, facts.app_version, facts.takes_calls) =
            (cut(name), cut(version), self.dialect == Dialect::Released);
        facts.secret = (self.config.new_id)().into_bytes().into();
        let check = self.authority.first_check(hello.token.take().unwrap_or_default());
        self.stage = Stage::Opening(hello.into());
        self.ask(check, out);
    }

    pub(super) fn open(
        &mut self,
        checked: Result<Grant, TokenRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let Stage::Opening(hello) = &self.stage else { return };
        // The id is the only credential of an out-of-band close.
        let id = (self.config.new_id)().simple().to_string();
        let address = |grant: Grant| {
            Ok((
                Address::new(Scheme::Mats, &grant.user, Some(&id))
                    .map_err(|_| TokenRefusal::Invalid)?,
                grant,
            ))
        };
        match checked.and_then(address) {
            Ok((new, grant)) => {
                // The released client would carry its old messages into a session that replaced its own.
                let may_begin = self.dialect == Dialect::Draft || hello.session.is_none();
                let request = Request::Open {
                    user: new.bare(),
                    wanted: hello.session.clone(),
                    takes_calls: self.saving.facts.takes_calls,
                    new: may_begin.then(|| (new, self.saving.facts.clone())),
                };
                self.authority.accept(grant, now);
                self.ask(request, out);
            }
            Err(refusal) => self.refuse_hello(refusal, out),
        }
    }

    pub(super) fn log_in(&mut self, opened: Option<Opened>, now: Instant, out: &mut Outputs<Self>) {
        let address = match opened {
            Some(Opened::New(address)) => address,
            Some(Opened::Resumed(address, secret, records)) => {
                (self.is_resumed, self.saving.facts.secret) = (true, secret);
                self.restore(records, now);
                address
            }
            Some(Opened::Unknown) => {
                return self.close(
                    CloseCause::SessionLost,
                    "the session has ended, or never was",
                    out,
                );
            }
            Some(Opened::AnotherUsers) => {
                return self.close(
                    CloseCause::LoginRefused,
                    "the user does not match the session's",
                    out,
                );
            }
            Some(Opened::TooMany) => {
                let reason = format!(
                    "the user has max-sessions ({}) already",
                    self.config.limits.get().sessions_per_user
                );
                return self.close(CloseCause::LoginRefused, reason, out);
            }
            None => {
                return self.close(
                    CloseCause::TryElsewhere,
                    "the store cannot be reached; try again",
                    out,
                );
            }
        };
        let abilities = Abilities {
            takes_calls: false,
            acknowledges: true,
            format: Format::Json,
            largest_body: None,
        };
        self.awaited += 1;
        out.push(Output::Login(Login {
            issued_at: self.authority.issued_at,
            ..Login::new(address.clone(), abilities)
        }));
        self.address = Some(address);
    }

    pub(super) fn finish_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        match result {
            Ok(()) => {
                self.restore_topics(out);
                self.welcome_if_ready(now, out);
            }
            Err(LoginRefusal::Revoked) => self.refuse_hello(TokenRefusal::Invalid, out),
            Err(refusal) => self.close(CloseCause::TryElsewhere, refusal.reason(), out),
        }
    }

    pub(super) fn welcome_if_ready(&mut self, now: Instant, out: &mut Outputs<Self>) {
        let (Stage::Opening(hello), 0) = (&self.stage, self.awaited) else { return };
        let welcome = match self.dialect {
            Dialect::Released => Outgoing::released("WELCOME").with("sid", self.id()),
            Dialect::Draft => {
                let welcome = Outgoing::draft("WELCOME")
                    .with("subType", if self.is_resumed { "RECONNECTED" } else { "NEW" });
                welcome
                    .with("sessionId", self.id())
                    .with_text("traceId", &hello.trace)
                    .with_text("correlationId", &hello.id)
            }
        };
        self.say(welcome, out);

        // What was pipelined behind HELLO could name only the session that it asked for.
        let (mut queue, asked_for) = (std::mem::take(&mut self.queue), hello.session.clone());
        if hello.expects_session && !self.is_resumed {
            queue.clear();
        }
        let count = queue.len();
        queue.retain(|envelope| {
            envelope.session == asked_for || !self.is_for_another_session(envelope)
        });
        if queue.len() < count {
            self.complain(ANOTHER_SESSION, &[], out);
        }
        (self.queue, self.stage) = (queue, Stage::Open);
        self.saving.attach(self.is_resumed, self.config.limits.get().session_time, now);
    }

    fn refuse_hello(&mut self, refusal: TokenRefusal, out: &mut Outputs<Self>) {
        if refusal == TokenRefusal::Unavailable {
            return self.close(CloseCause::TryElsewhere, refusal.to_string(), out);
        }
        if let (Stage::Opening(hello), Dialect::Draft) = (&self.stage, self.dialect) {
            self.say_auth_failed(refusal, hello, out);
        }
        self.close(CloseCause::LoginRefused, refusal.to_string(), out);
    }
}

const APP_BYTES: usize = 128;
