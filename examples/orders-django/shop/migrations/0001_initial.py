from django.db import migrations, models

KEY = models.AutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")


class Migration(migrations.Migration):
    initial = True
    operations = (
        migrations.CreateModel(
            "Item",
            [
                ("id", KEY),
                ("name", models.CharField(max_length=100)),
                ("cents", models.IntegerField()),
            ],
        ),
        migrations.CreateModel(
            "Line",
            [
                ("id", KEY),
                ("order_id", models.IntegerField()),
                ("item", models.ForeignKey("shop.Item", models.CASCADE)),
                ("quantity", models.IntegerField()),
            ],
        ),
    )
