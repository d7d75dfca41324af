#![no_main]

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use trunkline_fuzz::{Harness, limits, new_id, wall_clock};
use trunkline_model::{Address, Message, Reception, Route, Write, Written};
use trunkline_protocols::lime::{
    AccountChange, Answer, LimeConfig, LimeSession, Negotiation, Peer, Pending, Request, Splitter,
    World,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let config = LimeConfig {
        domain: "x".into(),
        server_name: "node".into(),
        allow_guests: true,
        takes_tokens: true,
        idle_time: Duration::from_secs(300),
        limits: limits(),
        wall_clock,
        new_id,
    };
    let (mut splitter, mut negotiation) =
        (Splitter::default(), Negotiation::new(&config, true, false));
    for mut line in input.split(|&byte| byte == b'\n').filter_map(|line| line.get(1..)) {
        while let Ok(Some(envelope)) = splitter.next(&mut line, 512) {
            negotiation.handle(&envelope);
        }
    }

    let peer =
        Peer { session_id: None, certificate: None, is_private: true, ip: [10, 0, 0, 1].into() };
    let (session, shelves) =
        (LimeSession::new(config.into(), peer, Instant::now()), Shelves::default());
    let serve = |request| match request {
        Request::Authenticate(_) => Answer::Authenticated(Ok(None)),
        Request::Work(work) => work.run(&shelves).now_or_never().expect("nothing here waits"),
    };
    Harness { session, serve, speaks_json: true }.run(input);
});

type Shelf = BTreeMap<String, Bytes>;

#[derive(Default)]
struct Shelves(Mutex<BTreeMap<(Address, String), Shelf>>);

impl Shelves {
    fn with<T: Send>(
        &self,
        owner: &Address,
        shelf: &str,
        act: impl FnOnce(&mut Shelf) -> T,
    ) -> impl Pending<T> {
        ready(Ok(act(self.0.lock().unwrap().entry((owner.bare(), shelf.into())).or_default())))
    }
}

impl World for Shelves {
    fn read(&self, owner: &Address, shelf: &str, key: &str) -> impl Pending<Option<Bytes>> {
        self.with(owner, shelf, |shelf| shelf.get(key).cloned())
    }

    fn list(&self, owner: &Address, shelf: &str) -> impl Pending<Shelf> {
        self.with(owner, shelf, |shelf| shelf.clone())
    }

    fn write(&self, owner: &Address, shelf: &str, write: Write) -> impl Pending<Written> {
        self.with(owner, shelf, |shelf| {
            for (key, value) in write.changes {
                shelf.remove(&key);
                shelf.extend(value.map(|value| (key, value)));
            }
            Written::Done
        })
    }

    fn clear(&self, owner: &Address, shelf: &str) -> impl Pending<()> {
        self.with(owner, shelf, Shelf::clear)
    }

    fn forget(&self, _: &Address) -> impl Pending<()> {
        ready(Ok(()))
    }

    fn connections(&self, _: &Address) -> impl Pending<Vec<Route>> {
        ready(Ok(Vec::new()))
    }

    fn set_reception(&self, _: Reception) -> impl Pending<()> {
        ready(Ok(()))
    }

    fn inbox_size(&self, _: &Address) -> impl Pending<Option<u64>> {
        ready(Ok(Some(1)))
    }

    fn change_account(&self, _: &Address, _: AccountChange) -> impl Pending<()> {
        ready(Ok(()))
    }

    fn tell(&self, _: Vec<Address>, message: Message) {
        serde_json::from_slice::<&serde_json::value::RawValue>(&message.body).expect("it is JSON");
    }
}
