//! The ORM transactions that a call is made in, read from their Python objects for the core.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use smallvec::SmallVec;
use unstale::raw::Sessions;
use unstale::raw::core::Session;

use crate::block::Block;

#[derive(Default)]
pub(crate) struct Members<'py> {
    pub(crate) sessions: Sessions,
    /// The block of each open session, in the same order.
    pub(crate) blocks: SmallVec<[Bound<'py, Block>; 2]>,
}

impl<'py> Members<'py> {
    pub(crate) fn ambient(py: Python<'py>) -> Self {
        let mut members = Self::default();
        if let Some(references) = super::enlisted(py)
            && let Err(error) = members.gather(&references)
        {
            members.sessions.has_pending = true;
            error.write_unraisable(py, None);
        }
        members
    }

    fn gather(&mut self, references: &Bound<'py, PyAny>) -> PyResult<()> {
        let py = references.py();
        for reference in references.cast::<PyTuple>()? {
            let member = reference.call0()?;
            if member.is_none() {
                continue;
            }
            let has_pending = member.getattr(intern!(py, "has_pending"))?;
            self.sessions.has_pending |=
                !has_pending.is_none() && has_pending.call0()?.is_truthy()?;
            if let Ok(block) = member.getattr(intern!(py, "block"))?.cast_into::<Block>()
                && block.get().is_open()
            {
                self.sessions.open.push(Session {
                    transaction: block.get().core()?.clone(),
                    has_written: member.getattr(intern!(py, "has_written"))?.is_truthy()?,
                    is_explicit: member.getattr(intern!(py, "is_explicit"))?.is_truthy()?,
                });
                self.blocks.push(block);
            }
        }
        Ok(())
    }
}
