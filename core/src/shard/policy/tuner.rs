//! Fits the policy to the traffic, by two comparisons.
//!
//! The window grows while the keys that it rejects come back sooner than those displaced from the
//! main queue, much as in ARC (Megiddo and Modha, FAST 2003). Counts fade faster while long-idle
//! entries get fewer uses than their counts promise. `make bench-rust` shows what a constant does.

use super::Exit;
use super::uses::{MAX_USES, TICKS_PER_TURNOVER, halve};

const TURNOVER: f32 = TICKS_PER_TURNOVER as f32;
const TICKS_PER_STEP: u8 = 4;

/// How many entries are looked at to choose the first window.
const FIRST_SAMPLE: usize = 128;
/// The window's share of the entries at first. It is near the best for most recorded traffic.
const FIRST_SHARE: f32 = 0.15;
/// The same, when keys are used in short bursts.
const FIRST_SHARE_FOR_BURSTS: f32 = 0.8;
/// The window can cross its whole range in three turnovers. Larger steps make it swing.
const SHARE_STEP: f32 = 0.02;
/// Under one, so that an entry that is never used again is no longer recent as it leaves the window.
const SPAN_OF_WINDOW: f32 = 0.875;
/// A key that returns within this many ticks would have been kept by a slightly different split.
const SOON: u16 = TICKS_PER_TURNOVER / 8;
const SOON_WEIGHT: f32 = 6.5;
/// Near least-recently-used the two kinds of key return alike, so ties lean further that way.
const RECENCY_LEAN: f32 = 0.9;

/// Half-lives of a count, in ticks: at first, the shortest and the longest.
const HALF_LIVES: [f32; 3] = [4.0 * TURNOVER, 0.5 * TURNOVER, 24.0 * TURNOVER];
const HALF_LIFE_STEP: f32 = 0.24;
/// Forgetting cannot be undone, so ties lean towards a long memory.
const MEMORY_LEAN: f32 = 1.2;
/// For this many ticks past the window's span, uses say more about bursts than about counts.
const BURST: u16 = 22;

/// Successes and trials, both fading.
#[derive(Clone, Copy, Default)]
struct Tally {
    successes: f32,
    trials: f32,
}

impl Tally {
    /// The rate, drawn towards `prior` by `weight` imagined successes.
    fn rate(self, prior: f32, weight: f32) -> f32 {
        (self.successes + weight) / (self.trials + weight / prior)
    }

    fn keep(&mut self, share: f32) {
        self.successes *= share;
        self.trials *= share;
    }
}

/// What has happened since the last step.
#[derive(Default)]
struct News {
    admissions: usize,
    used_in_window: usize,
    /// Evicted keys that came back.
    returns: usize,
    /// Whether a wider window would have kept one of them.
    has_regret: bool,
}

pub(super) struct Tuner {
    share: f32,
    /// The reciprocal of the half-life.
    halvings_per_tick: f32,
    ticks: u8,
    has_started: bool,
    /// Returns among the keys that left each way.
    rejected: Tally,
    displaced: Tally,
    news: News,
    /// Uses against counts, among entries idle for less and for more than `mean_idle`.
    by_idleness: [Tally; 2],
    mean_idle: f32,
    /// The longest idle time that the hand has seen of late.
    longest_idle: f32,
}

impl Default for Tuner {
    fn default() -> Self {
        Self {
            share: FIRST_SHARE,
            halvings_per_tick: HALF_LIVES[0].recip(),
            ticks: 0,
            has_started: false,
            rejected: Tally::default(),
            displaced: Tally::default(),
            news: News::default(),
            by_idleness: Default::default(),
            mean_idle: TURNOVER,
            longest_idle: 0.0,
        }
    }
}

impl Tuner {
    /// How many of `entries` belong in the window.
    #[inline]
    pub(super) fn window(&self, entries: usize) -> usize {
        ((self.share * entries as f32) as usize).max(1)
    }

    /// For how many ticks a use counts as recent.
    #[inline]
    pub(super) fn span(&self) -> u16 {
        (self.share * (SPAN_OF_WINDOW * TURNOVER)) as u16
    }

    /// What is left of one use after `ticks`.
    #[inline]
    pub(super) fn fade(&self, ticks: u16) -> f32 {
        halve(f32::from(ticks) * self.halvings_per_tick)
    }

    /// Call it at the first eviction. The two extremes then need no learning. `oldest` gives each
    /// entry's count, its new uses and how long it has been idle.
    pub(super) fn start(&mut self, oldest: impl Iterator<Item = (f32, u16, u16)>) {
        self.has_started = true;
        let (mut reused, mut hot, mut spent) = (0, 0, 0);
        for (count, uses, idle) in oldest.take(FIRST_SAMPLE) {
            if uses > 0 || count > 1.0 {
                reused += 1;
                hot += usize::from(uses == MAX_USES);
                // A loop that has come round once has been used again too, but lately.
                spent += usize::from(idle >= TICKS_PER_TURNOVER / 2);
            }
        }
        if reused <= FIRST_SAMPLE / 50 {
            self.share = 0.0;
        } else if spent > FIRST_SAMPLE / 4 && hot * 8 < reused {
            self.share = FIRST_SHARE_FOR_BURSTS;
        }
    }

    #[inline]
    pub(super) fn note_admission(&mut self) {
        self.news.admissions += 1;
    }

    #[inline]
    pub(super) fn note_use_in_window(&mut self) {
        self.news.used_in_window += 1;
    }

    #[inline]
    pub(super) fn note_exit(&mut self, exit: Exit) {
        match exit {
            Exit::Rejected => self.rejected.trials += 1.0,
            Exit::Displaced => self.displaced.trials += 1.0,
            Exit::Dropped => {}
        }
    }

    /// A key is back `age` ticks after it left.
    pub(super) fn note_return(&mut self, exit: Exit, age: u16) {
        self.news.returns += usize::from(exit != Exit::Dropped);
        let weight = if age < SOON { SOON_WEIGHT } else { 1.0 };
        // In a loop every entry is fresher than the key that returns, and no window would help.
        let reach = self.longest_idle.min(TURNOVER);
        match exit {
            Exit::Rejected if f32::from(age + self.span()) < reach => {
                self.rejected.successes += weight;
                self.news.has_regret = true;
            }
            Exit::Displaced if age < TICKS_PER_TURNOVER => self.displaced.successes += weight,
            _ => {}
        }
    }

    /// The hand found `uses` new uses of an entry that had `count`, `age` ticks ago.
    #[inline]
    pub(super) fn note_passed(&mut self, count: f32, age: u16, uses: u16) {
        let idle = f32::from(age);
        self.longest_idle = (self.longest_idle * 0.98).max(if uses == 0 { idle } else { 0.0 });
        if age > self.span() + BURST {
            self.mean_idle += (idle - self.mean_idle) / 256.0;
            let promised = count * self.fade(age);
            let tally = &mut self.by_idleness[usize::from(idle > self.mean_idle)];
            tally.trials += promised;
            tally.successes += f32::from(uses);
        }
    }

    pub(super) fn tick(&mut self) {
        self.ticks = (self.ticks + 1) % TICKS_PER_STEP;
        if !self.has_started {
            self.news = News::default();
        } else if self.ticks == 0 {
            self.step_share();
            self.step_half_life();
        }
    }

    fn step_share(&mut self) {
        let gain = self.rejected.successes / (self.rejected.trials + 1.0);
        let loss = self.displaced.rate(0.25, 1.0) * (1.0 - RECENCY_LEAN * self.share);
        let news = core::mem::take(&mut self.news);
        // Old regrets would go on widening the window into a scan.
        let most = f32::from(news.has_regret);
        // A busy window that loses nothing is left alone, or it would shrink until it did.
        let is_content =
            news.returns < 3 + news.admissions / 100 && news.used_in_window >= news.admissions / 4;
        let least = if is_content { 0.0 } else { -1.0 };
        let step = SHARE_STEP * lead(gain, loss).max(least).min(most);
        self.share = (self.share + step).clamp(0.0, 1.0);
        // A step soon dates what was known of the window. Displacements can be rare.
        self.rejected.keep(0.87);
        self.displaced.keep(0.94);
    }

    fn step_half_life(&mut self) {
        let [fresh, idle] = self.by_idleness;
        let overall = (fresh.successes + idle.successes + 1.0) / (fresh.trials + idle.trials + 1.0);
        let lead = lead(fresh.rate(overall, 5.0), idle.rate(overall, 5.0) * MEMORY_LEAN);
        let [_, shortest, longest] = HALF_LIVES;
        let rate = self.halvings_per_tick / (1.0 - HALF_LIFE_STEP * lead);
        self.halvings_per_tick = rate.max(longest.recip()).min(shortest.recip());
        self.by_idleness.iter_mut().for_each(|tally| tally.keep(0.97));
    }
}

/// From -1 to 1, whatever the scale of the two. `other` is above zero.
fn lead(one: f32, other: f32) -> f32 {
    (one - other) / (one + other)
}
