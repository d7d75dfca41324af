//! Rules that let clients reach something other than a service.

use std::fmt;
use std::str::FromStr;

use crate::target::strip_topic_prefix;
use crate::{Address, AddressError, Pattern, Target, TopicName};

/// `FROM->TO`: clients that match `FROM` may reach the clients or topics that match `TO`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessRule {
    from: Pattern,
    to: Scope,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Scope {
    Everything,
    Clients(Pattern),
    AllTopics,
    Topic(TopicName),
}

impl AccessRule {
    pub const ALLOW_ALL: Self = Self { from: Pattern::EVERYONE, to: Scope::Everything };

    pub fn allows_client(&self, from: &Address, to: &Address) -> bool {
        self.from.matches(from)
            && match &self.to {
                Scope::Everything => true,
                Scope::Clients(pattern) => pattern.matches(to),
                Scope::AllTopics | Scope::Topic(_) => false,
            }
    }

    pub fn allows_topic(&self, from: &Address, topic: &TopicName) -> bool {
        self.from.matches(from)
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
        }
    }
}

impl FromStr for AccessRule {
    type Err = AccessRuleError;

    fn from_str(text: &str) -> Result<Self, AccessRuleError> {
        let (from, to) = text.split_once("->").ok_or(AccessRuleError::Shape)?;
        let from = from.trim().parse().map_err(AccessRuleError::From)?;
        let to = match to.trim() {
            "*" => Scope::Everything,
            to if strip_topic_prefix(to) == Some("*") => Scope::AllTopics,
            to => match to.parse().map_err(AccessRuleError::To)? {
                Target::Topic(topic) => Scope::Topic(topic),
                _ => Scope::Clients(to.parse().map_err(AccessRuleError::To)?),
            },
        };
        Ok(Self { from, to })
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_allows_only_what_it_names() {
        let [agent, console] =
            ["pcp://a/agent", "pcp://b/console"].map(|text| text.parse().unwrap());
        let [news, sport] = ["news", "sport"].map(|name| TopicName::new(name).unwrap());

        let rule: AccessRule = "pcp://*/console -> pcp://*/agent".parse().unwrap();
        assert!(rule.allows_client(&console, &agent));
        assert!(!rule.allows_client(&agent, &console) && !rule.allows_topic(&console, &news));

        let rule: AccessRule = "pcp://a->topic://news".parse().unwrap();
        assert!(rule.allows_topic(&agent, &news));
        assert!(!rule.allows_topic(&agent, &sport) && !rule.allows_topic(&console, &news));

        let rule: AccessRule = "*->topic://*".parse().unwrap();
        assert!(rule.allows_topic(&agent, &sport) && !rule.allows_client(&agent, &console));
    }

    #[test]
    fn rules_print_as_they_parse() {
        for text in
            ["*->*", "device://*->topic://*", "pcp://a/*->topic://b%2Fc", "*->pcp://*/agent"]
        {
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
