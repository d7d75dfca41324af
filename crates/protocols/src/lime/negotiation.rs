//! Agreeing on encryption and compression, which only TCP needs.

use super::envelope::{Body, Envelope, SessionBody, State};
use super::{Code, LimeConfig, Reason};
use crate::json::to_text;

pub struct Negotiation<'a> {
    config: &'a LimeConfig,
    session_id: String,
    encryptions: &'static [&'static str],
    has_offered: bool,
}

/// Each has the envelope to write. Nothing may follow it but what it says.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Offer(String),
    Confirm(String, Agreement),
    Fail(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Agreement {
    pub session_id: String,
    pub tls: bool,
    pub gzip: bool,
}

impl<'a> Negotiation<'a> {
    pub fn new(config: &'a LimeConfig, has_tls: bool, needs_tls: bool) -> Self {
        let encryptions: &[_] = match (has_tls, needs_tls) {
            (false, _) => &["none"],
            (true, false) => &["none", "tls"],
            (true, true) => &["tls"],
        };
        Self { config, session_id: (config.new_id)().to_string(), encryptions, has_offered: false }
    }

    pub fn handle(&mut self, frame: &str) -> Step {
        let envelope = Envelope::read(frame.as_bytes(), self.config.limits.get().json_depth);
        envelope
            .map_err(|invalid| invalid.reason)
            .and_then(|envelope| self.advance(envelope))
            .unwrap_or_else(|reason| Step::Fail(self.fail(reason)))
    }

    pub fn fail(&self, reason: Reason) -> String {
        to_text(&Envelope { reason: Some(reason), ..self.envelope(State::Failed.into()) })
    }

    fn advance(&mut self, envelope: Envelope) -> Result<Step, Reason> {
        match envelope.body {
            Body::Session(body) if body.state == State::New && !self.has_offered => {
                self.has_offered = true;
                let offer = SessionBody {
                    encryption_options: self.encryptions.into(),
                    compression_options: COMPRESSIONS.into(),
                    ..State::Negotiating.into()
                };
                Ok(Step::Offer(to_text(&self.envelope(offer))))
            }
            Body::Session(body) if body.state == State::Negotiating && self.has_offered => {
                if envelope.id.as_ref() != Some(&self.session_id) {
                    return Err(Code::Session.because("the `id` is not this session's"));
                }
                let [encryption, compression] = [body.encryption, body.compression]
                    .map(|choice| choice.unwrap_or("none".to_owned()));
                if !self.encryptions.contains(&&*encryption)
                    || !COMPRESSIONS.contains(&&*compression)
                {
                    return Err(Code::Negotiation.because("that choice was not offered"));
                }
                let agreement = Agreement {
                    session_id: self.session_id.clone(),
                    tls: encryption == "tls",
                    gzip: compression == "gzip",
                };
                let choice = SessionBody {
                    encryption: Some(encryption),
                    compression: Some(compression),
                    ..State::Negotiating.into()
                };
                Ok(Step::Confirm(to_text(&self.envelope(choice)), agreement))
            }
            _ => Err(Code::WrongState.because(if self.has_offered {
                "expected `negotiating`"
            } else {
                "expected `new`"
            })),
        }
    }

    fn envelope(&self, body: SessionBody) -> Envelope {
        Envelope::session(&self.session_id, self.config.server(), body)
    }
}

/// The C# client takes the first, and cannot in fact do the second.
const COMPRESSIONS: [&str; 2] = ["none", "gzip"];
