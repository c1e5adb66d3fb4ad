"""The models of the SQLAlchemy tests."""

from __future__ import annotations

import datetime
import uuid
from decimal import Decimal

from sqlalchemy import JSON, Column, Float, ForeignKey, Numeric, Table, column, func, select, table
from sqlalchemy.orm import DeclarativeBase, Mapped, column_property, mapped_column, relationship


class Base(DeclarativeBase):
    pass


item_label = Table(
    "item_label",
    Base.metadata,
    Column("item_id", ForeignKey("item.id", ondelete="CASCADE"), primary_key=True),
    Column("code", ForeignKey("label.code", onupdate="CASCADE"), primary_key=True),
)
dear = table("dear", column("id"), column("cents"))


class Label(Base):
    __tablename__ = "label"
    code: Mapped[str] = mapped_column(primary_key=True)
    weight: Mapped[int] = mapped_column(default=0)


class Review(Base):
    __tablename__ = "review"
    id: Mapped[uuid.UUID] = mapped_column(primary_key=True, default=uuid.uuid4)
    item_id: Mapped[int] = mapped_column(ForeignKey("item.id", ondelete="CASCADE"))
    stars: Mapped[int]


class Item(Base):
    __tablename__ = "item"
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "item"}  # noqa: RUF012
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str] = mapped_column(default="item")
    name: Mapped[str] = mapped_column(unique=True)
    cents: Mapped[int] = mapped_column(server_default="7")
    grams: Mapped[Decimal] = mapped_column(Numeric(8, 2).with_variant(Float, "sqlite"), default=0)
    notes: Mapped[dict] = mapped_column(JSON, default=dict)
    story: Mapped[str] = mapped_column(default="", deferred=True)
    maker_id: Mapped[int | None] = mapped_column(ForeignKey("maker.id", ondelete="SET NULL"))
    maker: Mapped[Maker | None] = relationship(back_populates="items")
    labels: Mapped[list[Label]] = relationship(secondary=item_label, order_by=Label.code)
    reviews: Mapped[list[Review]] = relationship(cascade="all, delete-orphan", passive_deletes=True)


class Tool(Item):
    __tablename__ = "tool"
    __mapper_args__ = {"polymorphic_identity": "tool"}  # noqa: RUF012
    id: Mapped[int] = mapped_column(ForeignKey("item.id", ondelete="CASCADE"), primary_key=True)
    volts: Mapped[int] = mapped_column(default=0)


class Gift(Item):
    __mapper_args__ = {"polymorphic_identity": "gift"}  # noqa: RUF012


class Maker(Base):
    __tablename__ = "maker"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    items: Mapped[list[Item]] = relationship(back_populates="maker", passive_deletes=True)


Maker.item_count = column_property(
    select(func.count(Item.id))
    .where(Item.maker_id == Maker.id)
    .correlate_except(Item)
    .scalar_subquery()
)


class Sale(Base):
    """Its key has two parts, and one has no canonical form."""

    __tablename__ = "sale"
    till: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[datetime.datetime] = mapped_column(primary_key=True)
    cents: Mapped[int]


class Shelf(Base):
    __tablename__ = "shelf"
    aisle: Mapped[str] = mapped_column(primary_key=True)
    level: Mapped[int] = mapped_column(primary_key=True)
    load: Mapped[int] = mapped_column(default=0)


class Receipt(Base):
    """Its reference is checked at COMMIT."""

    __tablename__ = "receipt"
    id: Mapped[int] = mapped_column(primary_key=True)
    item_id: Mapped[int] = mapped_column(
        ForeignKey("item.id", deferrable=True, initially="DEFERRED")
    )


NOON = datetime.datetime(2020, 1, 1, 12)


def stock(session):
    for each in reversed(Base.metadata.sorted_tables):
        session.execute(each.delete())
    makers = [Maker(id=n, name=f"maker {n}") for n in (1, 2)]
    items = [
        kind(id=n, name=f"item {n}", cents=100 * n, maker=makers[n % 2])
        for n, kind in enumerate([Item, Item, Gift, Tool], 1)
    ]
    for item in items:
        item.reviews.append(Review(id=uuid.UUID(int=item.id), stars=item.id))
    items[0].labels.append(Label(code="new"))
    session.add_all([*items, Label(code="Sale"), Sale(till=1, at=NOON, cents=1)])
    session.add_all(Shelf(aisle="a", level=n) for n in (1, 2))
    session.flush()
    if session.bind.name == "postgresql":
        session.execute(select(func.setval("item_id_seq", 4)))
    session.commit()
