//! One instance of the component: its imports, its exports and the way to call them.
//!
//! The exports are typed here and not by `bindgen!`, which would make a second set of tags and
//! options to copy every plugin's arguments into. wasmtime checks each type when it loads.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use unstale::raw::Clock;
use unstale::raw::core::Clock as _;
use wasmtime::component::{
    ComponentNamedList, ComponentType, Instance, InstancePre, Lift, Linker, Lower, ResourceAny,
    TypedFunc,
};
use wasmtime::error::Context;
use wasmtime::{Engine, Result, Store, StoreContextMut};

use crate::sandbox::{self, MemoryMeter};
use crate::{
    CacheOptions, Error, FeedOptions, HostOptions, Milliseconds, Predicate, Stats, Tag,
    TransactionOptions,
};

const ENVIRONMENT: &str = "unstale:cache/environment@0.1.0";
const CACHING: &str = "unstale:cache/caching@0.1.0";
const FEEDING: &str = "unstale:cache/feeding@0.1.0";

/// A resource inside the instance.
pub(crate) type Handle = ResourceAny;

#[derive(ComponentType, Lift)]
#[component(variant)]
pub(crate) enum Found {
    #[component(name = "hit")]
    Hit(Vec<u8>),
    #[component(name = "miss")]
    Miss(Handle),
}

// A `TypedFunc` is covariant, so these stand for any lifetime.
type Text = &'static str;
type Bytes = &'static [u8];
type Tags = &'static [Tag];
type Ttl = Option<Milliseconds>;
type Answer<T = ()> = (Result<T, Error>,);

macro_rules! exports {
    ($($interface:ident { $($field:ident = $name:literal: $params:ty => $results:ty,)* })*) => {
        pub(crate) struct Exports {
            $($(pub(crate) $field: TypedFunc<$params, $results>,)*)*
        }

        impl Exports {
            fn find(store: &mut Store<Environment>, instance: Instance) -> Result<Self> {
                Ok(Self { $($($field: export(store, instance, $interface, $name)?,)*)* })
            }
        }
    };
}

exports! {
    CACHING {
        open = "[static]cache.open": (Text, CacheOptions) => Answer<Handle>,
        get = "[method]cache.get": (Handle, Text) => Answer<Option<Vec<u8>>>,
        get_or_load = "[method]cache.get-or-load": (Handle, Text, Tags, Ttl) => Answer<Found>,
        ticket = "[method]cache.ticket": (Handle,) => Answer<Handle>,
        fill = "[method]cache.fill": (Handle, Text, Bytes, Handle, Tags, Ttl) => Answer<bool>,
        put = "[method]cache.put": (Handle, Text, Bytes, Tags, Ttl) => Answer,
        invalidate = "[method]cache.invalidate": (Handle, &'static [String], Tags) => Answer,
        invalidate_where = "[method]cache.invalidate-where": (Handle, &'static Predicate) => Answer,
        clear = "[method]cache.clear": (Handle,) => Answer,
        begin = "[method]cache.begin": (Handle, TransactionOptions) => Answer<Handle>,
        stats = "[method]cache.stats": (Handle,) => (Stats,),
        close = "[method]cache.close": (Handle,) => (),
        join_transaction = "[method]transaction.join": (Handle, Handle) => (Handle,),
        savepoint = "[method]transaction.savepoint": (Handle,) => Answer<Handle>,
        prepare = "[method]transaction.prepare": (Handle, Option<Text>) => Answer,
        commit = "[method]transaction.commit": (Handle,) => Answer,
        rollback = "[method]transaction.rollback": (Handle,) => Answer,
        abandon = "[method]transaction.abandon": (Handle,) => Answer,
        release = "[method]savepoint.release": (Handle,) => Answer,
        rollback_to = "[method]savepoint.rollback": (Handle,) => Answer,
        join_load = "[method]load.join": (Handle, Handle) => (Handle,),
        depends_on = "[method]load.depends-on": (Handle, Tags) => Answer,
        finish = "[method]load.finish": (Handle, Bytes) => Answer<bool>,
        cancel = "[method]load.cancel": (Handle,) => (),
    }
    FEEDING {
        attach = "[constructor]feed": (Handle, FeedOptions) => (Handle,),
        apply = "[method]feed.apply": (Handle, Tags, Option<Text>) => (),
        gap = "[method]feed.gap": (Handle,) => (),
        renew = "[method]feed.renew": (Handle, u64) => (),
        suspend = "[method]feed.suspend": (Handle,) => (),
    }
}

fn export<P: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
    store: &mut Store<Environment>,
    instance: Instance,
    interface: &str,
    name: &str,
) -> Result<TypedFunc<P, R>> {
    let parent = instance.get_export_index(&mut *store, None, interface);
    let parent = parent.with_context(|| format!("it does not export {interface}"))?;
    let function = instance.get_export_index(&mut *store, Some(&parent), name);
    let function = function.with_context(|| format!("its {interface} lacks {name}"))?;
    let typed = instance.get_typed_func(store, function);
    typed.with_context(|| format!("its {name} has another type"))
}

/// What the component imports.
pub(crate) struct Environment {
    clock: Clock,
    memory: MemoryMeter,
}

impl Environment {
    pub(crate) fn linker(engine: &Engine) -> Result<Linker<Self>> {
        let mut linker = Linker::new(engine);
        let mut imports = linker.instance(ENVIRONMENT)?;
        imports.func_wrap("now", |store: StoreContextMut<'_, Self>, ()| {
            Ok((store.data().clock.now().0,))
        })?;
        // The standard library keys each `RandomState` from the system's random source.
        imports.func_wrap("seed", |_, ()| Ok((RandomState::new().hash_one(()),)))?;
        Ok(linker)
    }
}

/// Starting is not a call, so a short deadline and a busy machine must not fail it. This bound is
/// only for a file that is not the cache.
const START_DEADLINE: Duration = Duration::from_secs(30);

pub(crate) struct Guest {
    store: Store<Environment>,
    exports: Exports,
    deadline_ticks: u64,
}

impl Guest {
    pub(crate) fn start(linked: &InstancePre<Environment>, options: &HostOptions) -> Result<Self> {
        let memory = MemoryMeter::new(options.memory_limit);
        let mut store = Store::new(linked.engine(), Environment { clock: options.clock(), memory });
        let deadline_ticks = sandbox::ticks(options.deadline);
        store.limiter(|environment| &mut environment.memory);
        store.set_epoch_deadline(sandbox::ticks(START_DEADLINE));
        let instance = linked.instantiate(&mut store)?;
        Ok(Self { exports: Exports::find(&mut store, instance)?, store, deadline_ticks })
    }

    /// Calls the export that `pick` picks. After an error the instance cannot be used again.
    #[inline]
    pub(crate) fn call<P: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
        &mut self,
        pick: impl FnOnce(&Exports) -> TypedFunc<P, R>,
        params: P,
    ) -> Result<R> {
        self.store.set_epoch_deadline(self.deadline_ticks);
        pick(&self.exports).call(&mut self.store, params)
    }

    pub(crate) fn discard(&mut self, handles: impl IntoIterator<Item = Handle>) -> Result<()> {
        handles.into_iter().try_for_each(|handle| {
            self.store.set_epoch_deadline(self.deadline_ticks);
            handle.resource_drop(&mut self.store)
        })
    }

    pub(crate) fn memory_used(&self) -> usize {
        self.store.data().memory.used()
    }
}
