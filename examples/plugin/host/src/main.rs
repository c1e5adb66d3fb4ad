//! A shop that owns a SQLite database and leaves its prices to a plugin.

#![allow(missing_docs, reason = "the generated bindings are public")]

use rusqlite::{Connection, OptionalExtension};
use unstale_wasmtime::{
    CacheComponent, Host, HostOptions, Plugin, PluginContext, PluginLimits, PluginView, Tag,
    Transaction, TransactionOptions,
};
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Error, Result, bail};

wasmtime::component::bindgen!({
    path: ["../../../wit", "../pricing.wit"],
    world: "example:shop/pricing",
    imports: { default: trappable },
});

const LAMP: i64 = 10003;

/// What the plugin's imports can reach.
struct Backend {
    cache: PluginContext,
    database: Connection,
    queries: u32,
}

impl PluginView for Backend {
    fn plugin_context(&mut self) -> &mut PluginContext {
        &mut self.cache
    }
}

impl example::shop::catalog::Host for Backend {
    fn price(&mut self, item: i64) -> Result<Option<u64>> {
        self.queries += 1;
        let query = "select cents from item where id = ?";
        let cents: Option<i64> =
            self.database.query_row(query, [item], |row| row.get(0)).optional()?;
        Ok(cents.map(u64::try_from).transpose()?)
    }

    fn set_price(&mut self, item: i64, cents: u64) -> Result<()> {
        self.database
            .execute("update item set cents = ? where id = ?", [cents.try_into()?, item])?;
        Ok(())
    }
}

struct Shop {
    host: Host,
    pricing: Plugin<Backend, Pricing>,
}

impl Shop {
    fn open(cache_path: &str, plugin_path: &str) -> Result<Self> {
        let database = Connection::open_in_memory()?;
        database.execute("create table item (id integer primary key, cents integer)", [])?;
        database.execute("insert into item values (?, 1499)", [LAMP])?;

        let host = Host::new(&CacheComponent::from_file(cache_path)?, HostOptions::default())?;
        let component = Component::from_file(host.engine(), plugin_path)?;
        let mut linker = Linker::new(host.engine());
        unstale_wasmtime::add_to_linker(&mut linker)?;
        example::shop::catalog::add_to_linker::<_, HasSelf<_>>(&mut linker, |backend| backend)?;

        let cache = host.plugin_context("pricing", PluginLimits::default());
        let pricing = Plugin::new(Backend { cache, database, queries: 0 }, move |store| {
            Pricing::instantiate(store, &component, &linker)
        })?;
        Ok(Self { host, pricing })
    }

    fn sql(&mut self, statement: &str) -> Result<()> {
        Ok(self.pricing.data_mut().database.execute_batch(statement)?)
    }

    /// Runs `work` in a transaction of the database and of every cache.
    fn transaction(
        &mut self,
        work: impl FnOnce(&mut Self, &Transaction) -> Result<()>,
    ) -> Result<()> {
        let transaction = self.host.begin(TransactionOptions::empty());
        self.sql("begin")?;
        if let Err(error) = work(self, &transaction) {
            self.sql("rollback")?;
            transaction.rollback()?;
            return Err(error);
        }
        transaction.prepare(None)?;
        // If this fails the transaction is dropped, which treats its outcome as unknown.
        self.sql("commit")?;
        Ok(transaction.commit()?)
    }

    fn reprice(&mut self, transaction: &Transaction, cents: u64) -> Result<()> {
        // Other plugins may have cached this row too.
        transaction.invalidate_everywhere(&[Tag::row("item", [LAMP])])?;
        let answer = self
            .pricing
            .call_in(transaction, |store, pricing| pricing.call_reprice(store, LAMP, cents))?;
        answer.map_err(Error::msg)
    }

    fn show_quote(&mut self, when: &str) -> Result<()> {
        let queries = self.pricing.data_mut().queries;
        let answer = self.pricing.call(|store, pricing| pricing.call_quote(store, LAMP, 2))?;
        let cents = answer.map_err(Error::msg)?;
        let source = if self.pricing.data_mut().queries == queries { "cache" } else { "database" };
        println!("{when}, two lamps cost {}.{:02} (from the {source})", cents / 100, cents % 100);
        Ok(())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [cache_path, plugin_path] = &arguments[..] else {
        bail!("give the paths of unstale.wasm and of the plugin, or run `make demo-plugin`");
    };
    let mut shop = Shop::open(cache_path, plugin_path)?;
    shop.show_quote("At first")?;
    shop.show_quote("Asked again")?;

    shop.transaction(|shop, transaction| shop.reprice(transaction, 2099))?;
    shop.show_quote("After a commit")?;

    let declined = shop.transaction(|shop, transaction| {
        shop.reprice(transaction, 999)?;
        bail!("the manager declined the new price")
    });
    declined.unwrap_or_else(|error| println!("Rolled back: {error}"));
    shop.show_quote("After a rollback")?;

    let trapped = shop.transaction(|shop, transaction| shop.reprice(transaction, 0));
    trapped.unwrap_or_else(|error| println!("Rolled back: {error}"));
    shop.show_quote("After a trap")?;

    shop.transaction(|shop, transaction| {
        shop.sql("update item set cents = cents + 100")?;
        Ok(transaction.invalidate_everywhere(&[Tag::Table("item".into())])?)
    })?;
    shop.show_quote("After the host's own update")
}
