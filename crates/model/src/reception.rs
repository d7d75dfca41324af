//! Which of an identity's connections gets what other clients send.

/// A connection's choice. It travels with its route, so that routers need not ask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reception {
    /// Rises with each of the connection's choices, so that old news cannot replace new.
    pub revision: u16,
    /// It takes nothing.
    pub is_away: bool,
    /// It takes its share, and passes for away.
    pub is_hidden: bool,
    /// It takes nothing that is for the bare identity.
    pub instance_only: bool,
    /// It takes that only while no other that is present has a higher priority.
    pub by_priority: bool,
    /// It takes that in turn with the others that say so.
    pub round_robin: bool,
    /// It also takes what is for the identity's other instances.
    pub is_promiscuous: bool,
    pub priority: i32,
}

impl Reception {
    /// Revisions wrap around, and two that are compared are never far apart.
    pub fn is_newer_than(self, other: Self) -> bool {
        self.revision.wrapping_sub(other.revision).cast_signed() > 0
    }

    /// Whether it is a candidate for what is sent to the bare identity.
    pub fn takes_identity(self) -> bool {
        !self.is_away && !self.instance_only
    }

    /// The form in which it is stored and sent. The default is 0.
    pub fn to_bits(self) -> u64 {
        let flags = [
            self.is_away,
            self.is_hidden,
            self.instance_only,
            self.by_priority,
            self.round_robin,
            self.is_promiscuous,
        ];
        let flags: u64 = (0..).zip(flags).map(|(bit, flag)| u64::from(flag) << bit).sum();
        u64::from(self.priority.cast_unsigned()) << 32 | u64::from(self.revision) << 16 | flags
    }

    pub fn from_bits(bits: u64) -> Self {
        let [is_away, is_hidden, instance_only, by_priority, round_robin, is_promiscuous] =
            std::array::from_fn(|bit| bits >> bit & 1 == 1);
        Self {
            revision: (bits >> 16) as u16,
            is_away,
            is_hidden,
            instance_only,
            by_priority,
            round_robin,
            is_promiscuous,
            priority: (bits >> 32) as i32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let reception = Reception {
            revision: 2,
            is_away: true,
            round_robin: true,
            priority: -1,
            ..Reception::default()
        };
        assert_eq!(
            (reception.to_bits(), Reception::from_bits(0xffff_ffff_0002_0011)),
            (0xffff_ffff_0002_0011, reception)
        );
        assert!(
            reception.is_newer_than(Reception { revision: u16::MAX, ..reception })
                && !reception.is_newer_than(reception)
        );
    }
}
