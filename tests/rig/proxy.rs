//! A TCP proxy on loopback that can fail as networks do.

use std::sync::Arc;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{free_port, loopback};

pub struct Proxy {
    pub port: u16,
    state: Arc<watch::Sender<State>>,
    _task: JoinSet<()>,
}

struct State {
    target: u16,
    accepted: u64,
    /// Connections with a lower number pass no bytes, and are not closed either.
    passing_from: u64,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let (port, state) = (
            free_port(),
            Arc::new(watch::Sender::new(State { target, accepted: 0, passing_from: 0 })),
        );
        let listener = std::net::TcpListener::bind(loopback(port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let mut task = JoinSet::new();
        task.spawn(accept(TcpListener::from_std(listener).unwrap(), state.clone()));
        Self { port, state, _task: task }
    }

    pub fn black_hole(&self) {
        self.state.send_modify(|state| state.passing_from = u64::MAX);
    }

    /// Swallows the connections that exist, and lets new ones through.
    pub fn black_hole_existing(&self) {
        self.state.send_modify(|state| state.passing_from = state.accepted);
    }

    /// What was held up arrives late.
    pub fn heal(&self) {
        self.state.send_modify(|state| state.passing_from = 0);
    }

    /// Existing connections stay where they are.
    pub fn repoint(&self, target: u16) {
        self.state.send_modify(|state| state.target = target);
    }
}

async fn accept(listener: TcpListener, state: Arc<watch::Sender<State>>) {
    let mut connections = JoinSet::new();
    for number in 0.. {
        let (client, _) = listener.accept().await.unwrap();
        state.send_modify(|state| state.accepted += 1);
        connections.spawn(relay(client, number, state.subscribe()));
        while connections.try_join_next().is_some() {}
    }
}

async fn relay(
    mut client: TcpStream,
    number: u64,
    mut state: watch::Receiver<State>,
) -> Option<()> {
    let target = state.borrow().target;
    let mut server = TcpStream::connect(loopback(target)).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let mut copy = std::pin::pin!(copy_bidirectional(&mut client, &mut server));
    loop {
        let is_passing = number >= state.borrow_and_update().passing_from;
        tokio::select! {
            biased;
            changed = state.changed() => changed.ok()?,
            _ = &mut copy, if is_passing => return None,
        }
    }
}
