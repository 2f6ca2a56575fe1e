//! A set of events with neighbouring ids, as the column `held.bits` has it.

const DIGITS: usize = Block::EVENTS as usize / 4;

/// It knows only the remainders of its ids by [`EVENTS`](Self::EVENTS).
pub(super) struct Block([u8; DIGITS]);

impl Default for Block {
    fn default() -> Self {
        Self([0; DIGITS])
    }
}

impl Block {
    pub const EVENTS: u64 = 1024;

    /// The number of the block that an event is in.
    pub fn number_of(id: u64) -> u64 {
        id / Self::EVENTS
    }

    /// Adds the events that a stored text names.
    pub fn add_text(&mut self, text: &str) {
        for (digit, c) in self.0.iter_mut().zip(text.chars()) {
            *digit |= c.to_digit(16).unwrap_or(0) as u8;
        }
    }

    /// Empty if it has no event.
    pub fn to_text(&self) -> String {
        let digits = self
            .0
            .iter()
            .filter_map(|digit| char::from_digit((*digit).into(), 16));
        String::from_iter(digits).trim_end_matches('0').into()
    }

    pub fn insert(&mut self, id: u64) {
        self.0[digit_of(id)] |= bit_of(id);
    }

    pub fn remove(&mut self, id: u64) {
        self.0[digit_of(id)] &= !bit_of(id);
    }

    pub fn contains(&self, id: u64) -> bool {
        self.0[digit_of(id)] & bit_of(id) != 0
    }

    /// In order, given the block's number.
    pub fn ids(&self, number: u64) -> Vec<u64> {
        let first = number * Self::EVENTS;
        (first..first + Self::EVENTS)
            .filter(|id| self.contains(*id))
            .collect()
    }
}

fn digit_of(id: u64) -> usize {
    (id % Block::EVENTS / 4) as usize
}

fn bit_of(id: u64) -> u8 {
    1 << (id % 4)
}
