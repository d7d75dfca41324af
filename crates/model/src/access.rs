//! Rules that let clients reach something other than a service.

use std::fmt;
use std::str::FromStr;

use crate::target::strip_topic_prefix;
use crate::{Address, AddressError, Pattern, Target, TopicName};

/// `FROM->TO`: clients that match `FROM` may reach the clients or topics that match `TO`.
/// `FROM->TO type=TYPE` allows messages of that type alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessRule {
    from: Pattern,
    to: Scope,
    kind: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Scope {
    Everything,
    Clients(Pattern),
    AllTopics,
    Topic(TopicName),
}

impl AccessRule {
    pub const ALLOW_ALL: Self = Self { from: Pattern::EVERYONE, to: Scope::Everything, kind: None };

    /// The clients to whom this rule lets `from` send a message of this type, or of some type.
    pub fn clients_for(&self, from: &Address, kind: Option<&str>) -> Option<&Pattern> {
        static EVERYONE: Pattern = Pattern::EVERYONE;
        let applies = self.from.matches(from)
            && self.kind.as_deref().zip(kind).is_none_or(|(allowed, kind)| allowed == kind);
        match &self.to {
            Scope::Everything if applies => Some(&EVERYONE),
            Scope::Clients(pattern) if applies => Some(pattern),
            _ => None,
        }
    }

    pub fn allows_topic(&self, from: &Address, topic: &TopicName) -> bool {
        self.from.matches(from)
            && self.kind.is_none()
            && match &self.to {
                Scope::Everything | Scope::AllTopics => true,
                Scope::Topic(allowed) => allowed == topic,
                Scope::Clients(_) => false,
            }
    }
}

impl fmt::Display for AccessRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}->", self.from)?;
        match &self.to {
            Scope::Everything => f.write_str("*"),
            Scope::Clients(pattern) => pattern.fmt(f),
            Scope::AllTopics => f.write_str("topic://*"),
            Scope::Topic(topic) => topic.fmt(f),
        }?;
        self.kind.iter().try_for_each(|kind| write!(f, " type={kind}"))
    }
}

impl FromStr for AccessRule {
    type Err = AccessRuleError;

    fn from_str(text: &str) -> Result<Self, AccessRuleError> {
        let (from, to) = text.split_once("->").ok_or(AccessRuleError::Shape)?;
        let (to, kind) = to
            .split_once(" type=")
            .map_or((to, None), |(to, kind)| (to, Some(kind.trim().to_owned())));
        let from = from.trim().parse().map_err(AccessRuleError::From)?;
        let to = match to.trim() {
            "*" => Scope::Everything,
            to if strip_topic_prefix(to) == Some("*") => Scope::AllTopics,
            to => match to.parse().map_err(AccessRuleError::To)? {
                Target::Topic(topic) => Scope::Topic(topic),
                _ => Scope::Clients(to.parse().map_err(AccessRuleError::To)?),
            },
        };
        if kind.is_some() && matches!(to, Scope::AllTopics | Scope::Topic(_)) {
            return Err(AccessRuleError::TypedTopic);
        }
        Ok(Self { from, to, kind })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AccessRuleError {
    #[error("a rule has the form FROM->TO, such as 'device://*->topic://news'")]
    Shape,
    #[error("before the arrow: {0}")]
    From(AddressError),
    #[error("after the arrow: {0}")]
    To(AddressError),
    #[error("a rule for a topic cannot name a message type")]
    TypedTopic,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reaches(rule: &AccessRule, from: &Address, to: &Address, kind: &str) -> bool {
        rule.clients_for(from, Some(kind)).is_some_and(|scope| scope.matches(to))
    }

    #[test]
    fn a_rule_allows_only_what_it_names() {
        let [agent, console] =
            ["pcp://a/agent", "pcp://b/console"].map(|text| text.parse().unwrap());
        let [news, sport] = ["news", "sport"].map(|name| TopicName::new(name).unwrap());

        let rule: AccessRule = "pcp://*/console -> pcp://*/agent".parse().unwrap();
        assert!(reaches(&rule, &console, &agent, "t"));
        assert!(!reaches(&rule, &agent, &console, "t") && !rule.allows_topic(&console, &news));

        let rule: AccessRule = "pcp://a->topic://news".parse().unwrap();
        assert!(rule.allows_topic(&agent, &news));
        assert!(!rule.allows_topic(&agent, &sport) && !rule.allows_topic(&console, &news));

        let rule: AccessRule = "*->* type=ping".parse().unwrap();
        assert!(
            reaches(&rule, &agent, &console, "ping") && rule.clients_for(&agent, None).is_some()
        );
        assert!(!reaches(&rule, &agent, &console, "run") && !rule.allows_topic(&agent, &news));

        let rule: AccessRule = "*->topic://*".parse().unwrap();
        assert!(rule.allows_topic(&agent, &sport) && !reaches(&rule, &agent, &console, "t"));
    }

    #[test]
    fn rules_print_as_they_parse() {
        for text in [
            "*->*",
            "device://*->topic://*",
            "pcp://a/*->topic://b%2Fc",
            "*->pcp://*/agent type=a:b",
        ] {
            assert_eq!(text.parse::<AccessRule>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_bad_rule_names_its_bad_side() {
        assert_eq!("pcp://a".parse::<AccessRule>(), Err(AccessRuleError::Shape));
        assert_eq!("a->*".parse::<AccessRule>(), Err(AccessRuleError::From(AddressError::Shape)));
        assert_eq!("*->b".parse::<AccessRule>(), Err(AccessRuleError::To(AddressError::Shape)));
    }
}
