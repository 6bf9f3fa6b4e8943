//! The two uses of the kernel's traffic control: a token bucket filter, and redirecting frames.

use libc::{
    NLM_F_CREATE, NLM_F_REPLACE, RTM_DELQDISC, RTM_NEWQDISC, RTM_NEWTFILTER, TCA_KIND, TCA_OPTIONS,
};
use rustix::io::Errno;
use tessera_model::topology::Shaping;

use super::PORT_MTU;
use super::netlink::Request;

const ROOT: u32 = 0xffff_ffff;
const INGRESS: u32 = 0xffff_fff1;
const BUCKET_HANDLE: u32 = 0x0001_0000;
const INGRESS_HANDLE: u32 = 0xffff_0000;
const FILTER_HANDLE: u32 = 0x8000_0800;
const SET: i32 = NLM_F_CREATE | NLM_F_REPLACE;
const ABSENT: &[Errno] = &[Errno::NOENT, Errno::INVAL];

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const TC_LINKLAYER_ETHERNET: u8 = 1;
const TCA_U32_SEL: u16 = 5;
const TCA_U32_ACT: u16 = 7;
const TC_U32_TERMINAL: u8 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;
const TCA_EGRESS_REDIR: u32 = 1;
const TC_ACT_STOLEN: u32 = 4;

/// A token bucket drops any frame that is larger than its burst size.
const LARGEST_FRAME: u64 = PORT_MTU as u64 + 18;
/// How late the kernel's timer may be without costing capacity.
const BURST_US: u64 = 4_000;
/// The queue holds this much time plus the link's round trip, so that one TCP flow can fill the
/// link.
const QUEUE_US: u64 = 50_000;
const MIN_QUEUE: u64 = 20 * 1514;
const MAX_QUEUE: u64 = 16 << 20;

/// Limits what a device sends to the capacity in `shaping`, or lifts the limit.
pub fn limit(device: u32, shaping: Shaping) -> Request {
    let Some(Bucket { rate, burst, queue }) = Bucket::of(shaping) else {
        return request(RTM_DELQDISC, 0, [device, 0, ROOT, 0]).tolerate(ABSENT);
    };
    // A `struct tc_tbf_qopt`: the rate, no peak rate, the queue limit, and two sizes left to
    // attributes.
    let short_rate = u32::try_from(rate).unwrap_or(u32::MAX);
    let mut parameters = words([0, 0, short_rate, 0, 0, 0, queue, 0, 0]);
    parameters[1] = TC_LINKLAYER_ETHERNET;
    request(RTM_NEWQDISC, SET, [device, BUCKET_HANDLE, ROOT, 0])
        .text(TCA_KIND, "tbf")
        .nest(TCA_OPTIONS, |options| {
            options
                .bytes(TCA_TBF_PARMS, &parameters)
                .bytes(TCA_TBF_RATE64, &rate.to_ne_bytes())
                .u32(TCA_TBF_BURST, burst)
        })
}

/// Sends every frame that `from` receives out of `to`, replacing any earlier redirection.
pub fn redirect(from: u32, to: u32) -> [Request; 2] {
    // A `struct tc_u32_sel` with one key, whose empty mask matches every frame.
    let mut selector = [0; 32];
    (selector[0], selector[2]) = (TC_U32_TERMINAL, 1);
    let mirred = words([0, 0, TC_ACT_STOLEN, 0, 0, TCA_EGRESS_REDIR, to]);
    let action = |action: Request| {
        action
            .text(TCA_ACT_KIND, "mirred")
            .nest(TCA_ACT_OPTIONS, |it| it.bytes(TCA_MIRRED_PARMS, &mirred))
    };
    let first_for_all = 1 << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    let filter = [from, FILTER_HANDLE, INGRESS_HANDLE, first_for_all];
    [
        request(
            RTM_NEWQDISC,
            NLM_F_CREATE,
            [from, INGRESS_HANDLE, INGRESS, 0],
        )
        .text(TCA_KIND, "ingress"),
        request(RTM_NEWTFILTER, SET, filter)
            .text(TCA_KIND, "u32")
            .nest(TCA_OPTIONS, |options| {
                options
                    .bytes(TCA_U32_SEL, &selector)
                    .nest(TCA_U32_ACT, |actions| actions.nest(1, action))
            }),
    ]
}

pub fn remove_redirect(from: u32) -> Request {
    request(RTM_DELQDISC, 0, [from, 0, INGRESS, 0]).tolerate(ABSENT)
}

/// A token bucket's parameters. The rate is in bytes a second, and the others are in bytes.
#[derive(Debug, PartialEq)]
struct Bucket {
    rate: u64,
    burst: u32,
    queue: u32,
}

impl Bucket {
    fn of(shaping: Shaping) -> Option<Self> {
        let rate = shaping.capacity_kbit?.saturating_mul(125);
        let sent_in = |microseconds: u64| rate.saturating_mul(microseconds) / 1_000_000;
        let round_trip = shaping.latency_us.saturating_mul(2);
        Some(Self {
            rate,
            burst: sent_in(BURST_US).clamp(LARGEST_FRAME, MAX_QUEUE) as u32,
            queue: sent_in(QUEUE_US.saturating_add(round_trip)).clamp(MIN_QUEUE, MAX_QUEUE) as u32,
        })
    }
}

/// Starts a request with a `struct tcmsg`: the device, the handle, its parent, and a filter's
/// priority.
fn request(kind: u16, flags: i32, [device, handle, parent, info]: [u32; 4]) -> Request {
    Request::new(kind, flags, &words([0, device, handle, parent, info]))
}

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_holds_a_round_trip_within_bounds() {
        let sizes = |kbit, latency_us| {
            let bucket = Bucket::of(Shaping {
                capacity_kbit: Some(kbit),
                latency_us,
                loss: 0.0,
            });
            bucket.map(|bucket| (bucket.burst, bucket.queue))
        };
        assert_eq!(sizes(100_000, 25_000), Some((50_000, 1_250_000)));
        assert_eq!(sizes(1, 0), Some((9234, 30_280)));
        assert_eq!(sizes(u64::MAX, u64::MAX), Some((16 << 20, 16 << 20)));
    }
}
