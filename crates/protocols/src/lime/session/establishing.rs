//! From `new` to `established`, and on to `finished`.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use trunkline_model::{Abilities, Format, Reception};

use super::{LimeSession, Peer, Phase, Request};
use crate::json::object;
use crate::lime::envelope::{Body, Envelope, SessionBody, State};
use crate::lime::name::Party;
use crate::lime::{Code, Name, Reason};
use crate::{Close, CloseCause, Login, LoginRefusal, Output, Outputs};

/// What a client says that only the store or a token's issuer can check.
pub struct Credentials {
    pub claimed: Name,
    pub proof: Proof,
    pub ip: IpAddr,
}

pub enum Proof {
    Password(Vec<u8>),
    Key(Vec<u8>),
    Token(String),
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("claimed", &self.claimed).finish_non_exhaustive()
    }
}

#[derive(Default, Deserialize)]
struct Authentication {
    password: Option<String>,
    key: Option<String>,
    token: Option<String>,
}

impl LimeSession {
    pub(super) fn advance(&mut self, envelope: Envelope, out: &mut Outputs<Self>) {
        let Body::Session(body) = &envelope.body else { return };
        let result = match (&self.phase, body.state) {
            // The Python client gives `new` an id of its own.
            (Phase::New(_), State::New) => return self.offer_schemes(out),
            (Phase::Authenticating(_), State::Authenticating)
            | (Phase::Established(_), State::Finishing)
                if envelope.id.as_ref() != Some(&self.id) =>
            {
                Err((
                    CloseCause::Unexpected,
                    Code::Session.because("the `id` is not this session's"),
                ))
            }
            (Phase::Authenticating(peer), State::Authenticating) => self
                .authenticate(&peer.clone(), envelope.from.as_deref(), body, out)
                .map_err(|reason| (CloseCause::LoginRefused, reason)),
            (Phase::Established(_), State::Finishing) => {
                return out.push(Output::Close(Close::new(CloseCause::Finished, "finished")));
            }
            (_, state) => Err((
                CloseCause::Unexpected,
                Code::WrongState.because(format!("`{}` has no place here", state.word())),
            )),
        };
        if let Err((cause, reason)) = result {
            self.fail(cause, reason, out);
        }
    }

    pub(super) fn offer_schemes(&mut self, out: &mut Outputs<Self>) {
        let Phase::New(peer) = &self.phase else { return };
        let schemes = [
            ("guest", self.config.allow_guests),
            ("plain", peer.is_private),
            ("key", peer.is_private),
            ("external", self.config.takes_tokens),
            ("transport", peer.certificate.is_some()),
        ];
        let scheme_options: Vec<_> =
            schemes.into_iter().filter_map(|(scheme, is_on)| is_on.then_some(scheme)).collect();
        if scheme_options.is_empty() {
            return self.fail(
                CloseCause::LoginRefused,
                Code::Authentication.because(NOT_PRIVATE),
                out,
            );
        }
        self.say(
            Envelope::session(
                &self.id,
                self.config.server(),
                SessionBody { scheme_options, ..State::Authenticating.into() },
            ),
            out,
        );
        self.phase = Phase::Authenticating(peer.clone());
    }

    fn authenticate(
        &mut self,
        peer: &Peer,
        from: Option<&str>,
        body: &SessionBody,
        out: &mut Outputs<Self>,
    ) -> Result<(), Reason> {
        let (config, refused) =
            (self.config.clone(), |why: &str| Code::Authentication.because(why));
        let scheme = body.scheme.as_deref().unwrap_or_default();
        let from = from.ok_or_else(|| refused("`from` is missing")).and_then(|from| {
            Name::parse(from, &config.domain).map_err(|reason| refused(&reason.text()))
        });
        if scheme == "guest" && config.allow_guests {
            let instance = from.ok().and_then(|from| from.instance).unwrap_or_default();
            self.is_guest = true;
            return self.log_in(
                Name::parse(&format!("{}/{instance}", (config.new_id)()), &config.domain)?,
                None,
                out,
            );
        }
        let claimed = from?;
        if claimed.party(&config.domain) != Ok(Party::Client) {
            return Err(refused(&format!(
                "a client is name@{}, and not its postmaster",
                config.domain
            )));
        }
        let given = body
            .authentication
            .as_ref()
            .map(|json| object::<Authentication>(json.get().as_bytes()));
        let given = given
            .transpose()
            .map_err(|_| refused("`authentication` is not an object of strings"))?
            .unwrap_or_default();
        let secret = |text: Option<String>| {
            BASE64_STANDARD
                .decode(text.unwrap_or_default())
                .map_err(|_| refused("a password or key is in Base64"))
        };
        let proof = match (scheme, &peer.certificate) {
            ("plain" | "key", _) if !peer.is_private => return Err(refused(NOT_PRIVATE)),
            ("plain", _) => Proof::Password(secret(given.password)?),
            ("key", _) => Proof::Key(secret(given.key)?),
            ("external", _) if config.takes_tokens => Proof::Token(given.token.unwrap_or_default()),
            ("transport", Some((name, issued_at))) => {
                let is_same = Name::parse(name, &config.domain)
                    .is_ok_and(|name| name.instance.is_none() && name.has_identity_of(&claimed));
                return if is_same {
                    self.log_in(claimed, Some(*issued_at), out)
                } else {
                    Err(refused("the certificate is for another identity"))
                };
            }
            _ => return Err(refused("that scheme was not offered")),
        };
        self.phase = Phase::LoggingIn(claimed.clone().into(), None);
        out.push(Output::Request(Request::Authenticate(
            Credentials { claimed, proof, ip: peer.ip }.into(),
        )));
        Ok(())
    }

    pub(super) fn finish_authenticating(
        &mut self,
        result: Result<Option<SystemTime>, Reason>,
        out: &mut Outputs<Self>,
    ) {
        let Phase::LoggingIn(name, _) = &self.phase else { return };
        let name = (**name).clone();
        if let Err(reason) = result.and_then(|issued_at| self.log_in(name, issued_at, out)) {
            let is_refusal = reason.code == Code::Authentication as i32;
            self.fail(
                if is_refusal { CloseCause::LoginRefused } else { CloseCause::TryElsewhere },
                reason,
                out,
            );
        }
    }

    fn log_in(
        &mut self,
        name: Name,
        issued_at: Option<SystemTime>,
        out: &mut Outputs<Self>,
    ) -> Result<(), Reason> {
        let name = if name.instance.is_some() { name } else { name.with_instance("default")? };
        let abilities = Abilities {
            takes_calls: true,
            acknowledges: true,
            format: Format::Mime,
            largest_body: None,
        };
        // Some clients never set a guest's presence.
        let reception = Reception { is_away: !self.is_guest, ..Reception::default() };
        out.push(Output::Login(Login {
            issued_at,
            yields: true,
            is_new: self.is_guest,
            reception,
            ..Login::new(name.address.clone(), abilities)
        }));
        self.phase = Phase::LoggingIn(name.into(), issued_at);
        Ok(())
    }

    pub(super) fn finish_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        out: &mut Outputs<Self>,
    ) {
        let Phase::LoggingIn(name, issued_at) = &self.phase else { return };
        let (cause, reason) = match result {
            Ok(()) => {
                self.phase = Phase::Established(name.to_string().into());
                return self.say_state(State::Established, None, out);
            }
            // Clients share default instances, and would evict each other for ever.
            Err(LoginRefusal::Taken) => {
                let wanted = name.instance.as_deref().unwrap_or_default();
                let other = format!(
                    "{}-{:08x}",
                    &wanted[..wanted.floor_char_boundary(64)],
                    (self.config.new_id)().as_fields().0
                );
                let issued_at = *issued_at;
                let Err(reason) =
                    name.with_instance(&other).and_then(|name| self.log_in(name, issued_at, out))
                else {
                    return;
                };
                (CloseCause::LoginRefused, reason)
            }
            Err(refusal @ LoginRefusal::Revoked) => {
                (CloseCause::LoginRefused, Code::Authentication.because(refusal.reason()))
            }
            Err(refusal) => {
                (CloseCause::TryElsewhere, Code::Registration.because(refusal.reason()))
            }
        };
        self.fail(cause, reason, out);
    }
}

const NOT_PRIVATE: &str = "a password is refused on a connection that is not encrypted";
