//! Which entry to evict.
//!
//! A new entry passes through a first-in, first-out *window*. On leaving it, it takes the place of
//! the weakest entry that a hand has found in the *main* queue, if it is worth more, as in W-TinyLFU
//! (Einziger et al., ACM TOS 2017). Worth is a count of uses that fades with time, and that a key
//! keeps for a while after it has left. Whatever was used within the window's span outranks the rest.
//!
//! So a wide window acts like least-recently-used, and a narrow one like least-frequently-used. The
//! [`Tuner`] sets that width, and how fast counts fade. A hit only stamps its own entry, so it needs
//! no write lock.

mod ghosts;
mod queues;
mod tuner;
mod uses;

use super::Id;
use ghosts::Ghosts;
use queues::{Queue, Queues};
use tuner::Tuner;
pub(super) use uses::Uses;
use uses::{TICKS_PER_TURNOVER, Tick};

/// The entries that the hand passes for each eviction: always, before one of them goes, and while
/// all that it has seen were used within the window's span.
const HAND_STEPS: [usize; 3] = [2, 4, 12];
/// A newcomer must be clearly better, or rounding would let the keys of a loop oust each other.
const NEWCOMER_HANDICAP: f32 = 0.75;
/// Above any count.
const RECENT: f32 = 1e6;
/// Bounds the work of one store after the window has shrunk.
const MAX_PROMOTIONS: usize = 64;

/// Why an entry leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    /// It was evicted at the end of the window.
    Rejected,
    /// It was evicted from the main queue.
    Displaced,
    /// It changed or expired.
    Dropped,
}

#[derive(Default)]
pub(super) struct Policy {
    now: Tick,
    /// Progress towards the next tick.
    admissions: usize,
    queues: Queues,
    ghosts: Ghosts,
    tuner: Tuner,
}

impl Policy {
    #[inline]
    pub(super) fn touch(&self, uses: &Uses) {
        uses.add(self.now);
    }

    /// Takes in a new entry. `uses` gives those of any entry, this one included.
    pub(super) fn admit<'a>(&mut self, id: Id, hash: u64, uses: impl Fn(Id) -> &'a Uses) {
        self.advance();
        let earlier = self.ghosts.take(hash, self.now).map_or(0.0, |ghost| {
            self.tuner.note_return(ghost.exit, ghost.age);
            ghost.count * self.tuner.fade(ghost.age)
        });
        uses(id).reset(self.now);
        self.queues.insert(id).set_count(earlier + 1.0, self.now);
        // One entry is left over, for the eviction that may follow.
        let excess = self.queues.len(Queue::Window).saturating_sub(self.window() + 1);
        (0..excess.min(MAX_PROMOTIONS)).for_each(|_| self.promote(&uses));
    }

    fn advance(&mut self) {
        let turnover = self.queues.total().max(TICKS_PER_TURNOVER.into());
        self.tuner.note_admission();
        self.admissions += usize::from(TICKS_PER_TURNOVER);
        if self.admissions >= turnover {
            self.admissions %= turnover;
            self.now = self.now.next();
            self.tuner.tick();
        }
    }

    pub(super) fn remove(&mut self, id: Id, hash: u64, uses: &Uses, exit: Exit) {
        if self.ghosts.is_kept() {
            let (count, idle) = self.settle(id, uses);
            self.ghosts.add(hash, count * self.tuner.fade(idle), exit, self.now);
            self.tuner.note_exit(exit);
        }
        self.queues.remove(id);
    }

    /// The entry to remove next, never `spared`.
    pub(super) fn victim<'a>(
        &mut self,
        spared: Option<Id>,
        uses: impl Fn(Id) -> &'a Uses,
    ) -> Option<(Id, Exit)> {
        if self.queues.total() <= usize::from(spared.is_some()) {
            return None;
        }
        if !self.ghosts.is_kept() {
            self.tuner.start(self.queues.walk(Queue::Main).map(|id| {
                let (new, last) = uses(id).get();
                (self.queues.count(id).0, new, self.now.since(last))
            }));
        }
        self.ghosts.fit(self.queues.total());
        loop {
            let is_due = self.queues.len(Queue::Window) > self.window();
            let newcomer = self.queues.oldest(Queue::Window).filter(|_| is_due);
            let bar = match newcomer {
                Some(id) if newcomer != spared => self.worth(id, uses(id)),
                _ => f32::INFINITY,
            };
            let weakest = self.weakest(bar, spared, &uses);
            if weakest.is_none() && bar.is_finite() {
                return newcomer.map(|id| (id, Exit::Rejected));
            }
            if is_due || weakest.is_none() {
                self.promote(&uses);
            }
            if let Some(id) = weakest {
                return Some((id, Exit::Displaced));
            }
        }
    }

    /// Moves the hand, and returns the weakest entry seen if it is worth less than `bar`. That entry
    /// stays under the hand, so the search goes on from one eviction to the next.
    fn weakest<'a>(
        &mut self,
        bar: f32,
        spared: Option<Id>,
        uses: &impl Fn(Id) -> &'a Uses,
    ) -> Option<Id> {
        let worth = |policy: &mut Self, id| match Some(id) == spared {
            true => f32::INFINITY,
            false => policy.worth(id, uses(id)),
        };
        let mut weakest = self.queues.oldest(Queue::Main)?;
        let mut least = worth(self, weakest);
        let [always, thorough, most] = HAND_STEPS;
        for step in 0..most.min(self.queues.len(Queue::Main) - 1) {
            if step >= always && (bar <= least || (step >= thorough && least < RECENT / 2.0)) {
                break;
            }
            let next = self.queues.newer(weakest)?;
            let (count, since) = self.queues.count(next);
            self.tuner.note_passed(count, self.now.since(since), uses(next).get().0);
            let rival = worth(self, next);
            if rival < least {
                self.queues.requeue(weakest);
                (weakest, least) = (next, rival);
            } else {
                self.queues.requeue(next);
            }
        }
        (least < bar).then_some(weakest)
    }

    fn promote<'a>(&mut self, uses: &impl Fn(Id) -> &'a Uses) {
        if let Some(id) = self.queues.oldest(Queue::Window) {
            self.settle(id, uses(id));
            self.queues.requeue(id);
        }
    }

    fn worth(&mut self, id: Id, uses: &Uses) -> f32 {
        let (mut count, idle) = self.settle(id, uses);
        if idle < self.tuner.span() {
            return RECENT - f32::from(idle);
        }
        if self.queues.node(id).queue == Queue::Window {
            // Its last use is what brought it here. Its rival's next may be just as near.
            count = (count - 1.0) * NEWCOMER_HANDICAP;
        }
        count * self.tuner.fade(idle)
    }

    /// Moves an entry's new uses into its count. Returns the count at its last use, and how long
    /// ago that was.
    fn settle(&mut self, id: Id, uses: &Uses) -> (f32, u16) {
        let node = self.queues.node(id);
        let ((mut count, since), (mut new, mut last)) = (node.count(), uses.get());
        if new > 0 {
            if node.queue == Queue::Window {
                self.tuner.note_use_in_window();
                // A burst just after a load says little about the long run.
                new = 1;
            }
            count = count * self.tuner.fade(last.since(since)) + f32::from(new);
        } else if self.now.since(last) > Tick::AGES {
            (count, last) = (0.0, self.now.before(Tick::AGES));
        } else {
            return (count, self.now.since(last));
        }
        node.set_count(count, last);
        uses.reset(last);
        (node.count().0, self.now.since(last))
    }

    fn window(&self) -> usize {
        self.tuner.window(self.queues.total())
    }

    /// Every queued entry, by walking the queues.
    pub(super) fn queued(&self) -> impl Iterator<Item = Id> {
        self.queues.walk(Queue::Window).chain(self.queues.walk(Queue::Main))
    }
}
