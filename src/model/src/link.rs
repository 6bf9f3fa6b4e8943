//! Changing a link that is in use.

use super::topology::{LinkEnd, LinkSpec, Shaping};

pub const MAX_LATENCY_US: u64 = 60_000_000;

/// A partial update of a link. A field that is `None` leaves its setting unchanged.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkChange {
    /// Shapes only what this node, or interface, sends.
    pub from: Option<String>,
    /// Shapes only what this node, or interface, receives.
    pub to: Option<String>,
    /// 0 lifts the limit.
    pub capacity_kbit: Option<u64>,
    pub latency_us: Option<u64>,
    pub loss: Option<f64>,
    pub down: Option<bool>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum LinkChangeError {
    #[error("{name:?} is not on the link: name one of {members:?}")]
    NotMember { name: String, members: Vec<String> },
    #[error("shaping is for what one member sends or receives: give `from` or `to`, not both")]
    BothEnds,
    #[error("a link is down for all of its members or none: leave out `from` and `to`")]
    DownForOne,
    #[error("a loss of {0} is impossible: give a fraction from 0 to 1")]
    Loss(f64),
    #[error("a latency of {0} microseconds is too long: give {MAX_LATENCY_US} at most")]
    Latency(u64),
}

impl LinkChange {
    pub fn apply(&self, link: &mut LinkSpec) -> Result<(), LinkChangeError> {
        self.check()?;
        link.down = self.down.unwrap_or(link.down);
        match (&self.from, &self.to) {
            (Some(_), Some(_)) => return Err(LinkChangeError::BothEnds),
            (Some(name), None) => named(link, name)?.for_each(|it| self.set(&mut it.outbound)),
            (None, Some(name)) => named(link, name)?.for_each(|it| self.set(&mut it.inbound)),
            (None, None) => self.set_everywhere(link),
        }
        Ok(())
    }

    fn check(&self) -> Result<(), LinkChangeError> {
        if let Some(loss) = self.loss.filter(|loss| !(0.0..=1.0).contains(loss)) {
            return Err(LinkChangeError::Loss(loss));
        }
        if let Some(latency) = self.latency_us.filter(|us| *us > MAX_LATENCY_US) {
            return Err(LinkChangeError::Latency(latency));
        }
        if self.down.is_some() && (self.from.is_some() || self.to.is_some()) {
            return Err(LinkChangeError::DownForOne);
        }
        Ok(())
    }

    /// Applies each value to the path between any two members. A frame is delayed or lost once,
    /// when it is sent. On a LAN several members can send to one, so capacity is limited in both
    /// directions.
    fn set_everywhere(&self, link: &mut LinkSpec) {
        let is_lan = link.members.len() > 2;
        let receiving = Self {
            capacity_kbit: self.capacity_kbit.map(|kbit| if is_lan { kbit } else { 0 }),
            latency_us: self.latency_us.map(|_| 0),
            loss: self.loss.map(|_| 0.0),
            ..Self::default()
        };
        for member in &mut link.members {
            self.set(&mut member.outbound);
            receiving.set(&mut member.inbound);
        }
    }

    fn set(&self, shaping: &mut Shaping) {
        if let Some(kbit) = self.capacity_kbit {
            shaping.capacity_kbit = (kbit > 0).then_some(kbit);
        }
        shaping.latency_us = self.latency_us.unwrap_or(shaping.latency_us);
        shaping.loss = self.loss.unwrap_or(shaping.loss);
    }
}

fn named<'a>(
    link: &'a mut LinkSpec,
    name: &'a str,
) -> Result<impl Iterator<Item = &'a mut LinkEnd>, LinkChangeError> {
    let is_named =
        move |member: &LinkEnd| member.node.eq_ignore_ascii_case(name) || member.interface == name;
    if !link.members.iter().any(is_named) {
        return Err(LinkChangeError::NotMember {
            name: name.to_owned(),
            members: link.members.iter().map(|it| it.node.clone()).collect(),
        });
    }
    Ok(link.members.iter_mut().filter(move |it| is_named(it)))
}
