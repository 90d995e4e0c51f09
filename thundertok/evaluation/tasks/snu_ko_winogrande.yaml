include: winogrande.yaml
dataset_path: thunder-research-group/SNU_Ko-WinoGrande
dataset_name: null
training_split: null
validation_split: null
test_split: test
