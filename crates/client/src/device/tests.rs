//! The machine against scripted frames, on a fake clock.

use std::time::Instant;

use super::machine::Ending;
use super::*;

struct World {
    machine: Machine,
    now: Instant,
}

impl World {
    fn new(credentials: &str) -> Self {
        let identity = Identity { credentials: credentials.into(), ..Identity::default() };
        let options = DeviceOptions { services: vec!["Shop".into()], ..DeviceOptions::default() };
        Self { machine: Machine::new(identity, options), now: Instant::now() }
    }

    /// Returns what the client has sent since the last call.
    fn says(&mut self, frames: &[&str]) -> Vec<String> {
        for frame in frames {
            self.machine.handle_frame(&frame.to_string().into(), self.now).unwrap();
        }
        self.machine.frames.drain(..).map(|frame| String::from_utf8(frame).unwrap()).collect()
    }

    fn opens(&mut self, frames: &[&str]) -> Vec<String> {
        self.machine.handle_disconnected(String::new());
        self.machine.handle_connected(self.now);
        self.machine.events.clear();
        self.says(frames).split_off(1)
    }

    fn waits(&mut self, seconds: u64) -> Result<Vec<String>, Ending> {
        self.now += Duration::from_secs(seconds);
        self.machine.handle_timeout(self.now).map(|()| self.says(&[]))
    }

    fn sends(&mut self, body: &str) -> oneshot::Receiver<Result<(), DeviceError>> {
        let (done, result) = oneshot::channel();
        self.machine.handle_command(Command::Send {
            service: "shop".into(),
            body: body.to_owned().into(),
            done,
        });
        result
    }
}

#[test]
fn invalid_credentials_are_dropped_and_a_silent_server_is_left() {
    let mut world = World::new("id:key");
    assert_eq!(world.opens(&["AUTH:INVALID", "AUTH:NEW:id2:key2"]), ["AUTH:id:key", "AUTH:"]);
    assert_eq!(world.waits(30).unwrap(), ["PING"]);
    assert!(world.waits(30).is_err());
    assert_eq!(world.opens(&[]), ["AUTH:id2:key2"]);
    assert_eq!(
        world.machine.handle_frame(&"AUTH:REDIRECT:b:2".into(), world.now),
        Err(Ending::Redirect("b:2".into()))
    );
    assert!(matches!(
        world.machine.handle_frame(&"AUTH:RETRY".into(), world.now),
        Err(Ending::Retry(_))
    ));
    assert!(matches!(world.machine.handle_close(4200, String::new()), Ending::Final(_)));
}

#[test]
fn a_message_is_sent_again_after_nack_and_after_a_reconnect_unless_it_is_too_large() {
    let mut world = World::new("id:key");
    let mut sent = world.sends("");
    let frame = world.opens(&["AUTH:SUCCESS"]).remove(1);
    world.says(&[&format!("{frame}NACK")]);
    assert_eq!(world.waits(1).unwrap(), [&*frame]);
    let mut large = world.sends("large");
    world.machine.handle_close(1009, String::new());
    assert_eq!(world.opens(&["AUTH:SUCCESS", &format!("{frame}ACK")]), ["AUTH:id:key", &frame]);
    assert!(sent.try_recv().unwrap().is_ok() && large.try_recv().unwrap().is_err());
}

#[test]
fn a_change_of_id_is_repeated_until_it_is_confirmed_and_holds_that_services_messages() {
    let (mut world, change) = (World::new("old:k1"), "DEVICECHANGE:shop:old:k1:new");
    let _sent = world.sends("");
    assert_eq!(
        world.opens(&["AUTH:NEW:new:k2", "DEVICECHANGE:shop:NACK"]),
        ["AUTH:old:k1", change]
    );
    assert_eq!(world.waits(6).unwrap(), [change]);
    assert_eq!(world.opens(&["AUTH:SUCCESS", "DEVICECHANGE:shop:ACK"]), ["AUTH:new:k2", change]);
    assert!(world.says(&["DEVICECHANGED:shop:new"])[0].starts_with("OUT:shop:"));
}

#[test]
fn repeats_are_dropped_topics_resume_and_calls_stay_with_their_connection() {
    let mut world = World::new("id:key");
    world.machine.handle_command(Command::Subscribe("a:b".into()));
    world.opens(&[
        "AUTH:SUCCESS",
        "INC:shop:1%3A:a:b",
        "INC:SHOP:1%3A:a:b",
        "PUB:a%3Ab:7:shop:1:x",
        "CALL:shop:1:",
    ]);
    let [
        _,
        Incoming::Message { id, body, .. },
        Incoming::Publication { .. },
        Incoming::Call { call, .. },
    ] = &world.machine.events.clone()[..]
    else {
        panic!("{:?}", world.machine.events)
    };
    assert_eq!((&**id, &body[..]), ("1:", &b"a:b"[..]));
    assert_eq!(world.opens(&["AUTH:SUCCESS"])[1], "SUB:a%3Ab:7");
    world.machine.handle_command(Command::Reply(*call, Ok(Bytes::new())));
    assert!(world.says(&[]).is_empty());
}
