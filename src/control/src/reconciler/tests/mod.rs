//! Tests of the whole reconciler against a fake driver. Time is paused, so it is exact and free.

mod fake_driver;
mod panics;
mod passes;
mod rig;
mod shutdown;
mod slow_calls;

use tessera_model::ids::{SliceId, SliverId};

const SLICE: SliceId = SliceId(1);
const A: SliverId = SliverId(1);
const B: SliverId = SliverId(2);
const C: SliverId = SliverId(3);
const LINK: SliverId = SliverId(4);
