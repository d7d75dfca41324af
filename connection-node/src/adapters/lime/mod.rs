mod stream;
mod world;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use trunkline_model::{Address, Scheme};
use trunkline_protocols::TokenRefusal;
use trunkline_protocols::lime::{
    self, Answer, Code, Credentials, LimeConfig, LimeSession, Name, Peer, Proof, Reason, Request,
};
use trunkline_runtime::Stream;
use uuid::Uuid;

pub(crate) use self::stream::JsonStream;
use self::world::Cluster;
use super::{Adapter, Handshake, certificate};
use crate::Node;
use crate::auth::{Guard, Showing, Verdict};
use crate::client::Client;

pub(crate) struct Lime {
    node: Arc<Node>,
    pub(crate) config: Arc<LimeConfig>,
    guard: Guard,
}

impl Lime {
    pub(crate) fn new(node: Arc<Node>) -> Self {
        let settings = &node.config.lime;
        let config = LimeConfig {
            domain: settings.domain.to_lowercase(),
            server_name: node.config.id.to_string(),
            allow_guests: settings.allow_guests,
            takes_tokens: node.config.tokens.takes_tokens(),
            idle_time: settings.idle_time,
            limits: node.config.limits.clone(),
            wall_clock: SystemTime::now,
            new_id: Uuid::new_v4,
        };
        Self { node, config: Arc::new(config), guard: Guard::default() }
    }

    pub(crate) fn session(
        &self,
        stream: &Stream,
        ip: IpAddr,
        session_id: Option<String>,
    ) -> LimeSession {
        let is_private = matches!(stream, Stream::Tls(_))
            || ip.is_loopback()
            || self.node.config.lime.tls_ends_upstream;
        LimeSession::new(
            self.config.clone(),
            Peer {
                session_id,
                certificate: certificate(&self.node, stream, Scheme::Lime),
                is_private,
                ip,
            },
            Instant::now(),
        )
    }

    async fn authenticate(
        &self,
        Credentials { claimed, proof, ip }: Credentials,
    ) -> Result<Option<SystemTime>, Reason> {
        let (offered, is_key) = match proof {
            Proof::Password(password) => (password, false),
            Proof::Key(key) => (key, true),
            Proof::Token(token) => return self.check_token(&claimed, token, ip).await,
        };
        let account = self
            .node
            .store
            .account(claimed.address())
            .await
            .map_err(|error| Code::Session.because(error.to_string()))?;
        let hash = account.and_then(|account| if is_key { account.key } else { account.password });
        let (hash, set_at) = hash.map(|credential| (credential.hash, credential.set_at)).unzip();
        self.check_secret(claimed.address(), ip, offered, hash, Code::Authentication)
            .await
            .map(|()| set_at)
    }

    async fn check_secret(
        &self,
        identity: &Address,
        ip: IpAddr,
        offered: Vec<u8>,
        hash: Option<String>,
        wrong: Code,
    ) -> Result<(), Reason> {
        match self.guard.check(identity, ip, offered, hash).await {
            Verdict::Right => Ok(()),
            Verdict::Wrong => Err(wrong.because("the identity or its credentials are wrong")),
            Verdict::Later => Err(Code::Session.because("too many attempts; try again")),
        }
    }

    async fn check_token(
        &self,
        claimed: &Name,
        token: String,
        ip: IpAddr,
    ) -> Result<Option<SystemTime>, Reason> {
        // The C# client sends a JWT in Base64.
        let decoded =
            BASE64_STANDARD.decode(&token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let token = decoded.filter(|text| text.starts_with("eyJ")).unwrap_or(token);
        let showing = Showing {
            realm: Scheme::Lime,
            token: &token,
            ip,
            origin: None,
            cookie: None,
            is_preconnect: false,
        };
        match self.node.config.tokens.check(&showing).await {
            Ok((grant, _))
                if !grant.user.contains('/')
                    && Name::parse(&grant.user, &self.config.domain)
                        .is_ok_and(|user| user.has_identity_of(claimed)) =>
            {
                Ok(grant.issued_at)
            }
            Ok(_) => Err(Code::Authentication.because("the token is for another identity")),
            Err(refusal @ TokenRefusal::Unavailable) => {
                Err(Code::Session.because(refusal.to_string()))
            }
            Err(refusal) => Err(Code::Authentication.because(refusal.to_string())),
        }
    }
}

impl Adapter for Lime {
    type Session = LimeSession;

    const PROTOCOL: &'static str = "lime";
    const FRAME_OVERHEAD: usize = lime::FRAME_OVERHEAD;
    const SUBPROTOCOL: Option<&'static str> = Some("lime");

    fn node(&self) -> &Arc<Node> {
        &self.node
    }

    fn open(&self, handshake: &Handshake<'_>) -> LimeSession {
        self.session(handshake.stream, handshake.ip, None)
    }

    async fn serve(&self, request: Request, client: Option<Arc<Client>>) -> Answer {
        match (request, client) {
            (Request::Authenticate(credentials), _) => {
                Answer::Authenticated(self.authenticate(*credentials).await)
            }
            (Request::Work(work), Some(client)) => work.run(&Cluster { lime: self, client }).await,
            (Request::Work(_), None) => Answer::Authenticated(Err(
                Code::WrongState.because("the session is not established")
            )),
        }
    }
}
